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
  #include plain/functions/fixed.stanfunctions
  #include plain/functions/movement.stanfunctions
  
  #include plain/functions/arnason_schwarz.stanfunctions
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
  array[n_occasions - 1, n_histories] int released = release_codes(history, first);
  array[n_occasions - 1, n_histories] int recorded = record_codes(history, first);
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
      array[n_occasions - 1, group_size[g]] int own_released = released[ : , own];
      array[n_occasions - 1, group_size[g]] int own_recorded = recorded[ : , own];
      log_probability[own] = forward_log_lik(own_released, own_recorded, survives, moves, detected);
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

