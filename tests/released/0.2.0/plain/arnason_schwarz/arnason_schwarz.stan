// Arnason-Schwarz multistate capture-recapture model, conditional on release.
// Arnason (1973), Researches on Population Ecology 15:1-8; as used by Bishop & Bernard (2021),
// Movement Ecology. With one state it is the Cormack-Jolly-Seber model.
//
// In each interval an animal survives in its state, then moves, and then may be detected:
//   Pr(seen next in d | in s) = survival[s] ^ interval_length * movement[s, d] * detection[d].
// The forward algorithm sums over the states that it could have been in while missed.
//
// Each rate can vary by season, group and state. Its *_dim says how many of each it has, where 1
// means that all share a value. Its *_season gives the season of each interval: all 1 for a
// constant rate, and 1, 2, 3, ... for a rate by time. Interval t ends on occasion t + 1.
functions {
  /**
   * How many cells of a rate are estimated.
   *
   * @param fixed By season, group and state: the rate's value, or -1 where it is estimated
   */
  int n_free(array[,,] real fixed) {
    array[num_elements(fixed)] real cells = to_array_1d(fixed);
    int n = 0;
    for (k in 1 : size(cells)) {
      if (cells[k] < 0 && cells[k] != -1) {
        reject("A fixed rate is ", cells[k], ". Give a probability, or -1 to estimate it.");
      }
      n += cells[k] < 0;
    }
    return n;
  }

  /**
   * The two Beta shapes of each estimated cell.
   *
   * @param prior The shapes of every cell
   * @param fixed As in n_free
   */
  matrix free_priors(array[,,,] real prior, array[,,] real fixed) {
    array[num_elements(fixed)] real cells = to_array_1d(fixed);
    array[num_elements(prior)] real pairs = to_array_1d(prior);
    matrix[n_free(fixed), 2] shapes;
    int n = 0;
    for (k in 1 : size(cells)) {
      if (cells[k] < 0) {
        n += 1;
        shapes[n] = [pairs[2 * k - 1], pairs[2 * k]];
      }
    }
    return shapes;
  }

  /**
   * A rate by season, group and state, from its estimated and its fixed cells.
   *
   * @param fixed As in n_free
   */
  array[,] vector with_fixed(vector free, data array[,,] real fixed) {
    array[size(fixed), size(fixed[1])] vector[size(fixed[1, 1])] rate;
    int n = 0;
    for (i in 1 : size(fixed)) {
      for (g in 1 : size(fixed[1])) {
        for (s in 1 : size(fixed[1, 1])) {
          if (fixed[i, g, s] < 0) {
            n += 1;
            rate[i, g, s] = free[n];
          } else {
            rate[i, g, s] = fixed[i, g, s];
          }
        }
      }
    }
    return rate;
  }

  /**
   * One group's rate in every state.
   *
   * @param rate By group and state; a size of 1 means that all share the value
   */
  vector by_state(array[] vector rate, data int group, data int n_states) {
    vector[rows(rate[1])] own = rate[size(rate) == 1 ? 1 : group];
    if (rows(rate[1]) == 1) {
      return rep_vector(own[1], n_states);
    }
    return own;
  }
  /**
   * How many free shares some movement matrices have.
   *
   * A simplex cannot hold a forbidden move. So each row is broken off piece by piece: every
   * allowed destination but the last takes a share of the fish that are left. With the Beta
   * priors of share_priors, that row is exactly Dirichlet.
   *
   * @param concentration Dirichlet concentrations by origin and destination; 0 forbids a move
   */
  int n_shares(array[] matrix concentration) {
    int n = 0;
    for (m in 1 : size(concentration)) {
      for (s in 1 : rows(concentration[m])) {
        if (sum(concentration[m, s]) == 0) {
          reject("movement_prior allows no destination from origin ", s, ", not even staying.");
        }
        for (d in 1 : cols(concentration[m])) {
          n += concentration[m, s, d] > 0;
        }
        n -= 1;
      }
    }
    return n;
  }

  /**
   * The two shapes of each share's Beta prior.
   *
   * @param concentration As in n_shares
   */
  matrix share_priors(array[] matrix concentration) {
    matrix[n_shares(concentration), 2] shapes;
    int k = 0;
    for (m in 1 : size(concentration)) {
      int n = cols(concentration[m]);
      for (s in 1 : n) {
        for (d in 1 : n - 1) {
          real later = sum(concentration[m, s, d + 1 : n]);
          if (concentration[m, s, d] > 0 && later > 0) {
            k += 1;
            shapes[k] = [concentration[m, s, d], later];
          }
        }
      }
    }
    return shapes;
  }

  /**
   * Movement matrices, by origin and destination, whose rows sum to 1.
   *
   * @param shares, concentration As in n_shares
   * @param n The number of regions or states
   */
  array[] matrix movement_matrices(vector shares, data array[] matrix concentration, data int n) {
    array[size(concentration)] matrix[n, n] movement;
    int k = 0;
    for (m in 1 : size(concentration)) {
      for (s in 1 : n) {
        real left = 1;
        for (d in 1 : n) {
          if (concentration[m, s, d] == 0) {
            movement[m, s, d] = 0;
          } else if (d == n) {
            movement[m, s, d] = left;
          } else if (sum(concentration[m, s, d + 1 : n]) == 0) {
            movement[m, s, d] = left;
          } else {
            k += 1;
            movement[m, s, d] = left * shares[k];
            left *= 1 - shares[k];
          }
        }
      }
    }
    return movement;
  }
  
  /**
   * The occasion on which each animal was first seen, which is its release.
   */
  array[] int first_seen(array[,] int history) {
    array[size(history)] int first = rep_array(0, size(history));
    for (i in 1 : size(history)) {
      for (t in 1 : size(history[i])) {
        if (first[i] == 0 && history[i, t] > 0) {
          first[i] = t;
        }
      }
    }
    return first;
  }

  /**
   * The log-likelihood of each history given its release, by the forward algorithm.
   * All histories go forward together, as the rows of one matrix. Death is a last state.
   *
   * @param history By animal and occasion: the state seen, 0 if missed, -1 if not looked for
   * @param first As from first_seen
   * @param survival By interval and state: the chance of surviving that whole interval
   * @param movement By interval, origin and destination
   * @param detection By interval and state, on the occasion that ends the interval
   */
  vector arnason_schwarz_log_lik(data array[,] int history, data array[] int first,
                                 array[] vector survival, array[] matrix movement,
                                 array[] vector detection) {
    int N = size(history);
    int S = rows(survival[1]);
    // The chance of each state, jointly with the records. Until its release, a row waits in death.
    matrix[N, S + 1] state = append_col(rep_matrix(0, N, S), rep_vector(1, N));
    vector[N] log_lik = rep_vector(0, N);
    for (t in 1 : size(survival)) {
      matrix[S + 1, S + 1] transition = identity_matrix(S + 1);
      transition[1 : S] = append_col(diag_pre_multiply(survival[t], movement[t]), 1 - survival[t]);
      // The chance of each record from each state. Rows: not looked for, missed, seen in 1 to S.
      matrix[S + 2, S + 1] record = rep_matrix(1, S + 2, S + 1);
      record[2, 1 : S] = 1 - detection[t]';
      record[3 : S + 2] = append_col(diag_matrix(detection[t]), rep_vector(0, S));

      array[N] int recorded;
      for (i in 1 : N) {
        recorded[i] = first[i] > t ? 1 : history[i, t + 1] + 2;
        if (first[i] == t) {
          state[i] = identity_matrix(S + 1)[history[i, t]];
        }
      }
      state = (state * transition) .* record[recorded];
      if (t % 8 == 0 || t == size(survival)) {
        // Take out the chance of the records so far, often enough that it cannot underflow.
        vector[N] chance = state * rep_vector(1, S + 1);
        log_lik += log(chance);
        state ./= rep_matrix(chance, S + 1);
      }
    }
    return log_lik;
  }
}
data {
  int<lower=1> n_states; // living states
  int<lower=2> n_occasions;
  int<lower=1> n_histories;
  // The state seen; 0 if not seen; -1 if not looked for, or after removal or the tag's end.
  array[n_histories, n_occasions] int<lower=-1, upper=n_states> history;
  array[n_histories] int<lower=1> count; // animals with that history
  array[n_histories] int<lower=1> group; // such as sex; all 1 for none
  vector<lower=0>[n_occasions - 1] interval_length; // in the unit of time of survival
  vector<lower=0, upper=1>[n_states] observable; // 0 for a hidden state, otherwise 1
  
  array[3] int<lower=1> survival_dim; // seasons, groups, states
  array[n_occasions - 1] int<lower=1, upper=survival_dim[1]> survival_season;
  // The value of each cell, or -1 to estimate it; and the two shapes of its Beta prior.
  array[survival_dim[1], survival_dim[2], survival_dim[3]] real<upper=1> fixed_survival;
  array[survival_dim[1], survival_dim[2], survival_dim[3], 2] real<lower=0> survival_prior;
  
  array[3] int<lower=1> detection_dim; // likewise
  array[n_occasions - 1] int<lower=1, upper=detection_dim[1]> detection_season;
  array[detection_dim[1], detection_dim[2], detection_dim[3]] real<upper=1> fixed_detection;
  array[detection_dim[1], detection_dim[2], detection_dim[3], 2] real<lower=0> detection_prior;
  
  array[2] int<lower=1> movement_dim; // seasons, groups
  array[n_occasions - 1] int<lower=1, upper=movement_dim[1]> movement_season;
  // Dirichlet concentrations by origin and destination; 0 forbids a move. For directions at
  // a gate, give 1 plus the passages counted inward, staying and outward.
  array[movement_dim[1], movement_dim[2]] matrix<lower=0>[n_states, n_states] movement_prior;
  real<lower=1> overdispersion; // divides the log-likelihood; 1 for none
}
transformed data {
  array[n_histories] int<lower=1> first = first_seen(history); // each must have a release
  int n_survival = n_free(fixed_survival);
  int n_detection = n_free(fixed_detection);
  matrix[n_survival, 2] survival_shapes = free_priors(survival_prior, fixed_survival);
  matrix[n_detection, 2] detection_shapes = free_priors(detection_prior, fixed_detection);
  
  array[prod(movement_dim)] matrix[n_states, n_states] concentration; // season by season
  for (i in 1 : movement_dim[1]) {
    concentration[(i - 1) * movement_dim[2] + 1 : i * movement_dim[2]] = movement_prior[i];
  }
  int n_movement = n_shares(concentration);
  matrix[n_movement, 2] movement_shapes = share_priors(concentration);
  
  int n_groups = max(group);
  array[n_groups, n_histories] int in_group = rep_array(0, n_groups, n_histories);
  array[n_groups] int group_size = rep_array(0, n_groups);
  for (i in 1 : n_histories) {
    group_size[group[i]] += 1;
    in_group[group[i], group_size[group[i]]] = i;
  }
}
parameters {
  vector<lower=0, upper=1>[n_survival] free_survival;
  vector<lower=0, upper=1>[n_detection] free_detection;
  vector<lower=0, upper=1>[n_movement] movement_share; // see n_shares
}
transformed parameters {
  array[survival_dim[1], survival_dim[2]] vector[survival_dim[3]] survival; // per unit of time
  array[detection_dim[1], detection_dim[2]] vector[detection_dim[3]] detection; // per occasion
  array[movement_dim[1], movement_dim[2]] matrix[n_states, n_states] movement; // per interval
  vector[n_histories] log_probability; // of one animal having each history
  survival = with_fixed(free_survival, fixed_survival);
  detection = with_fixed(free_detection, fixed_detection);
  {
    array[size(concentration)] matrix[n_states, n_states] stacked;
    stacked = movement_matrices(movement_share, concentration, n_states);
    for (i in 1 : movement_dim[1]) {
      for (g in 1 : movement_dim[2]) {
        movement[i, g] = stacked[(i - 1) * movement_dim[2] + g];
      }
    }
  }
  for (g in 1 : n_groups) {
    array[n_occasions - 1] vector[n_states] survives;
    array[n_occasions - 1] matrix[n_states, n_states] moves;
    array[n_occasions - 1] vector[n_states] detected;
    for (t in 1 : n_occasions - 1) {
      survives[t] = by_state(survival[survival_season[t]], g, n_states) ^ interval_length[t];
      moves[t] = movement[movement_season[t], movement_dim[2] == 1 ? 1 : g];
      detected[t] = by_state(detection[detection_season[t]], g, n_states) .* observable;
    }
    if (group_size[g] > 0) {
      array[group_size[g]] int own = in_group[g, 1 : group_size[g]];
      array[group_size[g], n_occasions] int records = history[own,  : ];
      log_probability[own] = arnason_schwarz_log_lik(records, first[own], survives, moves,
                                                     detected);
    }
  }
}
model {
  free_survival ~ beta(col(survival_shapes, 1), col(survival_shapes, 2));
  free_detection ~ beta(col(detection_shapes, 1), col(detection_shapes, 2));
  movement_share ~ beta(col(movement_shapes, 1), col(movement_shapes, 2)); // Dirichlet rows
  target += dot_product(to_vector(count), log_probability) / overdispersion;
}
generated quantities {
  vector[n_histories] log_lik = log_probability; // of one animal, for each history
  array[n_histories] int log_lik_count = count; // animals with that history
}

