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
  #include plain/functions/positions.stanfunctions
  #include plain/functions/fates.stanfunctions
  
  #include plain/functions/matrix_recovery.stanfunctions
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

