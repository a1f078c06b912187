// Matrix tag-recovery model.
// Schwarz, Schweigert & Arnason (1993), Biometrics 49:177-193.
//
// A fish released in region s at time i is recovered in region t at time j with probability
//   (transition[i] * ... * transition[j - 1] * recovery[j])[s, t],
// and each cohort is multinomial. Rows are origins, and each is a total times shares:
//   transition[i][s] = survival[i, s] * movement[i, s]
//   recovery[j][s]   = recovery_rate[j, s] * recovery_site[j, s].
// Times and regions are numbered from 1. Interval i runs from time i to time i + 1.
functions {
  /**
   * How many of some counts are above zero.
   */
  int n_positive(array[] int counts) {
    int n = 0;
    for (k in 1 : size(counts)) {
      n += counts[k] > 0;
    }
    return n;
  }

  /**
   * The positions of the counts that are above zero.
   */
  array[] int which_positive(array[] int counts) {
    array[n_positive(counts)] int positions;
    int n = 0;
    for (k in 1 : size(counts)) {
      if (counts[k] > 0) {
        n += 1;
        positions[n] = k;
      }
    }
    return positions;
  }
  /**
   * How many fish of each cohort had each fate.
   *
   * @param released Fish in each cohort
   * @param recovered Tags returned, by cohort, time and region
   * @return A row for each cohort. Column (time - 1) * n_regions + region is recovery
   *   then and there, and the last column is never being recovered.
   */
  array[,] int count_fates(array[] int released, array[,,] int recovered) {
    int n_cells = num_elements(recovered[1]);
    array[size(released), n_cells + 1] int fates;
    for (c in 1 : size(released)) {
      fates[c, 1 : n_cells] = to_array_1d(recovered[c]);
      fates[c, n_cells + 1] = released[c] - sum(to_array_1d(recovered[c]));
    }
    return fates;
  }

  /**
   * The log-likelihood of multinomial cohorts, without the multinomial coefficients.
   *
   * @param fates As from count_fates
   * @param chances The probability of each of those fates, for one fish
   */
  real fates_lpmf(array[,] int fates, matrix chances) {
    real total = 0;
    for (c in 1 : rows(chances)) {
      for (k in 1 : cols(chances)) {
        if (fates[c, k] > 0) {
          total += fates[c, k] * log(chances[c, k]);
        }
      }
    }
    return total;
  }
  
  /**
   * The chance of each fate in the matrix tag-recovery model. With fates.stanfunctions, the
   * likelihood is fates_lpmf(count_fates(released, recovered) | matrix_recovery_chances(...)).
   *
   * @param release_time, release_region Of each cohort
   * @param transition Survival and movement, by origin and destination: a matrix for each
   *   interval, or one for all
   * @param recovery Recovery, by origin and region of recovery: a matrix for each time
   * @return A row for each cohort, and a column for each fate, as in count_fates
   */
  matrix matrix_recovery_chances(array[] int release_time, array[] int release_region,
                                 array[] matrix transition, array[] matrix recovery) {
    int n_times = size(recovery);
    int R = rows(recovery[1]);
    matrix[size(release_time), n_times * R] found = rep_matrix(0, size(release_time), n_times * R);
    for (c in 1 : size(release_time)) {
      row_vector[R] alive = rep_row_vector(0, R);
      alive[release_region[c]] = 1;
      for (t in release_time[c] : n_times) {
        found[c, (t - 1) * R + 1 : t * R] = alive * recovery[t];
        if (t < n_times) {
          alive = alive * transition[size(transition) == 1 ? 1 : t];
        }
      }
    }
    return append_col(found, 1 - found * rep_vector(1, n_times * R));
  }

  /**
   * The most that survival can be, since a fish cannot both survive and be recovered.
   *
   * @param recovery_rate The chance of recovery anywhere, by time and origin. One column
   *   stands for every origin.
   * @param n_rows 1 if survival is constant, and otherwise the number of intervals
   * @return The limit, by interval and origin
   */
  matrix survival_limit(matrix recovery_rate, int n_rows, int n_regions) {
    int n_intervals = rows(recovery_rate) - 1;
    matrix[n_rows, n_regions] limit;
    for (i in 1 : n_rows) {
      for (s in 1 : n_regions) {
        vector[n_intervals] rates = recovery_rate[1 : n_intervals, cols(recovery_rate) == 1 ? 1 : s];
        limit[i, s] = 1 - (n_rows == n_intervals ? rates[i] : max(rates));
      }
    }
    return limit;
  }
}
data {
  int<lower=1> n_regions;
  int<lower=1> n_times;
  int<lower=1> n_cohorts; // a cohort is fish released together
  array[n_cohorts] int<lower=1, upper=n_times> release_time;
  array[n_cohorts] int<lower=1, upper=n_regions> release_region;
  array[n_cohorts] int<lower=0> released; // fish
  array[n_cohorts, n_times, n_regions] int<lower=0> recovered; // tags returned
  
  // 1 a matrix for each interval, 2 constant movement, 3 constant movement and survival
  int<lower=1, upper=3> transition_model;
  // 1 a full matrix for each time, 2 diagonal, 3 the same row for every origin
  int<lower=1, upper=3> recovery_model;
  real<lower=1> overdispersion; // divides the log-likelihood; 1 for none
}
transformed data {
  int n_intervals = n_times - 1;
  int n_movements = transition_model == 1 || n_times == 1 ? n_intervals : 1;
  int n_survivals = transition_model <= 2 || n_times == 1 ? n_intervals : 1;
  int n_origins = recovery_model == 3 ? 1 : n_regions; // with their own recovery
  int n_sites = recovery_model == 2 ? 0 : n_origins;
  int last_release = max(release_time);
  
  // A negative count here means that a cohort has more recoveries than releases.
  array[n_cohorts, n_times * n_regions + 1] int<lower=0> fates = count_fates(released, recovered);
  int n_outcomes = n_positive(to_array_1d(fates));
  array[n_outcomes] int outcomes = which_positive(to_array_1d(fates));
}
parameters {
  matrix<lower=0, upper=1>[n_times, n_origins] recovery_rate; // recovered anywhere, per step
  array[n_times, n_sites] simplex[n_regions] recovery_site; // where, if recovered
  matrix<lower=0, upper=survival_limit(recovery_rate, n_survivals, n_regions)>[n_survivals, n_regions] survival; // per interval
  array[n_movements, n_regions] simplex[n_regions] movement; // where to, if it survives
}
transformed parameters {
  array[n_survivals] matrix[n_regions, n_regions] transition;
  array[n_times] matrix[n_regions, n_regions] recovery;
  for (s in 1 : n_regions) {
    int origin = n_origins == 1 ? 1 : s;
    for (i in 1 : n_survivals) {
      transition[i, s] = survival[i, s] * movement[n_movements == 1 ? 1 : i, s]';
    }
    for (t in 1 : n_times) {
      if (recovery_model == 2) {
        recovery[t, s] = recovery_rate[t, s] * identity_matrix(n_regions)[s];
      } else {
        recovery[t, s] = recovery_rate[t, origin] * recovery_site[t, origin]';
      }
    }
  }
}
model {
  // One total is uniform on (0, 1), and the other on what that one leaves.
  if (transition_model == 3 && recovery_model != 3 && n_times > 1) {
    to_vector(survival) ~ uniform(0, 1);
    to_vector(recovery_rate[1 : n_intervals]) ~ uniform(0,
                                                        to_vector(rep_matrix(
                                                                  1 - survival[1], n_intervals)));
  } else {
    to_vector(recovery_rate) ~ uniform(0, 1);
    to_vector(survival) ~ uniform(0,
                                  to_vector(survival_limit(recovery_rate, n_survivals, n_regions)));
  }
  for (i in 1 : n_movements) {
    for (s in 1 : n_regions) {
      movement[i, s] ~ dirichlet(rep_vector(1, n_regions));
    }
  }
  for (t in 1 : n_times) {
    for (s in 1 : n_sites) {
      recovery_site[t, s] ~ dirichlet(rep_vector(1, n_regions));
    }
  }
  target += fates_lpmf(fates | matrix_recovery_chances(release_time, release_region, transition,
                                                       recovery))
            / overdispersion;
}
generated quantities {
  matrix[n_intervals, n_regions] loss; // neither survives nor is recovered
  // After the last release, the data determine only these products.
  array[n_times - last_release] matrix[n_regions, n_regions] late_recovery;
  vector[n_outcomes] log_lik; // of one fish, for each fate that some fish had, cohort by cohort
  array[n_outcomes] int log_lik_count = to_array_1d(fates)[outcomes]; // fish with that fate
  {
    matrix[n_regions, n_regions] alive = identity_matrix(n_regions);
    for (i in 1 : n_intervals) {
      loss[i] = 1
                - ((transition[n_survivals == 1 ? 1 : i] + recovery[i]) * rep_vector(1, n_regions))';
      if (i >= last_release) {
        alive = alive * transition[n_survivals == 1 ? 1 : i];
        late_recovery[i + 1 - last_release] = alive * recovery[i + 1];
      }
    }
    log_lik = log(to_vector(matrix_recovery_chances(release_time, release_region, transition,
                                                    recovery)')[outcomes]);
  }
}

