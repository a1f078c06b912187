// Matrix tag-recovery model.
// Schwarz, Schweigert & Arnason (1993), Biometrics 49:177-193.
//
// A fish released in region s at time i is recovered in region t at time j
// with probability
//   (S[i] S[i+1] ... S[j-1] f[j])[s, t],
// and each cohort is multinomial. S (transition) joins survival and movement;
// f (recovery) joins movement, capture and reporting. Rows are origins.
//
// A row of [S f] sums to at most 1, so each is built as a total times shares:
//   S[i][s, ] = survival[i, s]  * movement[i][s, ]
//   f[i][s, ] = recovered[i, s] * recovery_site[i][s, ].
// One total is uniform on (0, 1), and the other on what that one leaves. The
// shares have flat Dirichlet priors. Reduced models share parameters by index.
//
// Matrices by time are stacked: row (i - 1) * n_regions + s is origin s at
// time i.
functions {
  #include functions/movement.stanfunctions
  #include functions/cohorts.stanfunctions
}
data {
  int<lower=1> n_regions;
  int<lower=1> n_times;
  
  int<lower=1> n_cohorts;
  array[n_cohorts] int<lower=1, upper=n_times> release_time;
  array[n_cohorts] int<lower=1, upper=n_regions> release_region;
  
  // Each distinct fate once. Fates that no fish had can be left out.
  int<lower=1> n_outcomes;
  array[n_outcomes] int<lower=1, upper=n_cohorts> cohort;
  array[n_outcomes] int<lower=0, upper=n_times> recovery_time; // 0: never
  array[n_outcomes] int<lower=0, upper=n_regions> recovery_region; // 0: never
  vector<lower=0>[n_outcomes] n_fish; // fish with that fate
  
  // Distinct parameters, and which one each stacked row takes.
  int<lower=0> n_survival;
  int<lower=0> n_movement; // distinct rows of movement
  int<lower=1> n_recovery; // distinct rows of recovery
  array[(n_times - 1) * n_regions] int<lower=1, upper=n_survival> survival_index;
  array[(n_times - 1) * n_regions] int<lower=1, upper=n_movement> movement_index;
  array[n_times * n_regions] int<lower=1, upper=n_recovery> recovery_index;
  
  // Cells of the distinct rows: 1 impossible, 2 reference, 2 + k the k-th logit.
  array[n_movement * n_regions] int<lower=1> movement_slots;
  array[n_recovery * n_regions] int<lower=1> site_slots;
  
  // 1: survival is free and bounds recovery, whose rows must not be shared.
  // 0: recovery is free and bounds survival.
  int<lower=0, upper=1> survival_first;
  int<lower=0, upper=1> use_prior; // 0: the target is the log-likelihood
}
transformed data {
  real overdispersion = 1; // optional: divides the log-likelihood
  int n_steps = (n_times - 1) * n_regions; // stacked rows of S
  int n_cells = n_times * n_regions; // stacked rows of f
  int n_sharing = n_survival > 0 ? n_steps %/% n_survival : 0;
  int n_movement_logits = max(append_array({2}, movement_slots)) - 2;
  int n_site_logits = max(site_slots) - 2;
  array[n_movement + n_movement_logits] int movement_cells = possible_cells(movement_slots);
  array[n_recovery + n_site_logits] int site_cells = possible_cells(site_slots);
  
  array[n_times] matrix[n_cohorts, n_regions] released;
  released = one_fish_each(release_time, release_region, n_times, n_regions);
  array[n_outcomes] int position;
  position = outcome_positions(cohort, recovery_time, recovery_region, n_cohorts, n_times,
                               n_regions);
}
parameters {
  vector[n_survival] survival_logit; // of survival, as a share of its bound
  vector[n_movement_logits] movement_logit;
  vector[n_recovery] recovery_logit; // of recovery anywhere, likewise
  vector[n_site_logits] site_logit;
}
transformed parameters {
  matrix[n_steps, n_regions] transition; // S, per time step
  matrix[n_cells, n_regions] recovery; // f, per time step
  vector[n_outcomes] log_probability; // of one fish having each outcome
  real log_prior;
  {
    matrix[n_recovery, n_regions] site = probability_rows(site_logit, site_slots, n_regions);
    vector[n_cells] recovered = inv_logit(recovery_logit)[recovery_index];
    log_prior = logistic_lpdf(recovery_logit | 0, 1) + flat_dirichlet_log_prior(site, site_cells);
    if (n_times > 1) {
      matrix[n_movement, n_regions] movement = probability_rows(movement_logit, movement_slots,
                                                                n_regions);
      vector[n_steps] survival = inv_logit(survival_logit)[survival_index];
      if (survival_first) {
        recovered = recovered .* append_row(1 - survival, rep_vector(1, n_regions));
      } else if (n_sharing == 1) {
        survival = survival .* (1 - recovered[1 : n_steps]);
      } else {
        survival = survival * (1 - max(recovered[1 : n_steps]));
      }
      transition = rep_matrix(survival, n_regions) .* movement[movement_index];
      log_prior += logistic_lpdf(survival_logit | 0, 1)
                   + flat_dirichlet_log_prior(movement, movement_cells);
    }
    recovery = rep_matrix(recovered, n_regions) .* site[recovery_index];
    
    matrix[n_cohorts, n_cells] found = recovery_probabilities(released, transition, recovery);
    vector[n_cohorts] never = 1 - found * rep_vector(1, n_cells);
    log_probability = log(append_row(to_vector(found), never)[position]);
  }
}
model {
  target += dot_product(n_fish, log_probability) / overdispersion;
  if (use_prior) {
    target += log_prior;
  }
}

