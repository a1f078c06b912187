// Spatial Brownie model with instantaneous rates.
// Liljestrand, Wilberg & Schueller (2019), Fisheries Research 210:204-213, after
// Hoenig, Barrowman, Hearn & Pollock (1998), CJFAS 55:1466-1476.
//
// A cohort starts as released * tag_survival. In each step and region
//   F = effort * catchability,   Z = F + M + shedding,
//   expected recoveries = N * F / Z * (1 - exp(-Z)) * reporting,
// N * exp(-Z) survive, and then they move. Counts are negative binomial with
// variance mu + mu^2 / dispersion, or Poisson; or each cohort is multinomial.
//
// Newly tagged fish may not yet be mixed. With the optional data, each release has its
// own F in each region in its first unmixed_steps, and mixing is 0. With mixing > 0,
// F is that of mixed fish, and the likelihood is conditional on the early recoveries.
//
// Rates are per step. Vectors by time and region have the region changing
// fastest. An index is 1 for "none", or 1 + k for the k-th parameter.
functions {
  #include functions/movement.stanfunctions
  #include functions/mortality.stanfunctions
  
  #include functions/priors.stanfunctions
  
  #include functions/indices.stanfunctions
  
  #include functions/cohort_table.stanfunctions
  
  #include functions/counts.stanfunctions
}
data {
  int<lower=1> n_regions;
  int<lower=1> n_times;
  
  int<lower=1> n_cohorts; // in order of release
  array[n_cohorts] int<lower=1, upper=n_times> release_time;
  array[n_cohorts] int<lower=1, upper=n_regions> release_region;
  vector<lower=0>[n_cohorts] at_large; // released, less those recovered while mixing
  vector<lower=0, upper=1>[n_cohorts] tag_survival; // alive and tagged just after release
  int<lower=0> mixing; // steps from release whose recoveries are not fitted
  int<lower=1> max_liberty; // steps from release in which recoveries are observed
  
  // Counts: every cell that can hold a recovery. Multinomial: each fate once.
  int<lower=1, upper=3> family; // 1 multinomial, 2 Poisson, 3 negative binomial
  int<lower=1> n_outcomes;
  array[n_outcomes] int<lower=1, upper=n_cohorts> cohort;
  array[n_outcomes] int<lower=0, upper=n_times> recovery_time; // 0: never
  array[n_outcomes] int<lower=0, upper=n_regions> recovery_region; // 0: never
  vector<lower=0>[n_outcomes] n_fish;
  
  // F = effort * exp(level + season effect).
  vector<lower=0>[n_times * n_regions] effort; // in any unit; 1 for a free F
  int<lower=0> n_levels;
  array[n_times * n_regions] int<lower=1, upper=n_levels + 1> level_index;
  vector[n_levels] level_mean; // of the normal prior on log catchability
  real<lower=0> level_sd;
  int<lower=0> n_effects;
  array[n_times * n_regions] int<lower=1, upper=n_effects + 1> effect_index;
  real<lower=0> effect_sd;
  
  int<lower=0> n_mortalities;
  array[n_regions] int<lower=1, upper=n_mortalities + 1> mortality_index;
  vector<lower=0>[n_regions] fixed_mortality; // 0 where estimated
  vector<lower=0>[2] mortality_bounds; // of the log-uniform prior
  real<lower=0> shedding;
  
  int<lower=0> n_reporting;
  array[n_times * n_regions] int<lower=1, upper=n_reporting + 1> reporting_index;
  vector<lower=0, upper=1>[n_times * n_regions] fixed_reporting; // 0 where estimated
  matrix<lower=0>[n_reporting, 2] reporting_prior; // Beta shapes
  
  int<lower=0> n_periods; // distinct movement matrices
  array[n_times] int<lower=0, upper=n_periods> period; // after each step; 0: no movement
  // Row by row: 1 forbidden, 2 reference, 2 + k the k-th logit.
  array[n_periods * n_regions * n_regions] int<lower=1> movement_slots;
  int<lower=0> n_movement;
  vector<lower=0>[n_periods * n_regions + n_movement] concentration; // of each allowed move
  
  int<lower=0, upper=1> n_dispersions; // 1: estimated, with log(dispersion) ~ normal(1, 2)
  real<lower=0> fixed_dispersion;
  int<lower=0, upper=1> use_prior; // 0: the target is the log-likelihood, and M has no bounds
}
transformed data {
  real overdispersion = 1; // optional: divides the log-likelihood
  int shared_level = 0; // optional: 1 if the levels vary, with sd 1, around one that they share
  int unmixed_steps = 0; // optional: steps from release in which fish have their own F
  int n_unmixed = 0; // optional: how many such rates there are
  vector[n_unmixed] unmixed_mean = rep_vector(0, n_unmixed); // optional: prior mean of each log
  int n_early = 0; // optional: unmixed_steps * n_cohorts * n_regions, the last changing fastest
  array[n_early] int unmixed_index = rep_array(1, n_early); // optional: 1 for the mixed F
  vector[n_early] stray = rep_vector(0, n_early); // optional: 1 if taken from the release region
  
  int R = n_regions;
  array[n_periods * R + n_movement] int movement_cells = possible_cells(movement_slots);
  array[n_times * R] int region_at = cycled(R, 1, n_times * R);
  array[n_times * R] int origin_row = block_rows(period, R); // in the identity, then movement
  
  // The table of fish alive: see column_shifts.
  array[n_times] int newest = released_by(release_time, n_times, 0);
  array[n_times] int retired = released_by(release_time, n_times, max_liberty);
  array[n_times] int shift = column_shifts(retired, newest);
  int n_columns = shift[n_times] + newest[n_times];
  array[n_columns] int column_step = column_steps(retired, newest, shift);
  matrix[R, n_columns] released;
  released = at_release(release_time, release_region, tag_survival, shift, R, n_columns);
  int n_lags = family == 1 ? max_liberty : mixing; // steps from release that need totals
  array[n_cohorts * n_lags] int lag_column = lag_columns(release_time, shift, n_lags);
  
  // Early cells, in which newly tagged fish have their own F: see early_steps.
  array[n_early] int early_rate = block_rows(early_steps(release_time, unmixed_steps, n_times), R);
  array[n_early] int early_source = early_sources(release_region, stray, R);
  array[n_early] int early_column = cycled(n_early, R, n_early);
  vector[n_early] at_home = early_homes(release_region, n_early, R);
  vector[n_early] keeps_mixed = 1 - fmin(to_vector(unmixed_index) - 1, 1);
  array[R * n_columns] int place_rate;
  place_rate = place_rates(column_step, lag_columns(release_time, shift, unmixed_steps), n_times,
                           R);
  array[R * n_columns] int place_source = place_sources(place_rate, early_source, n_times * R + 1);
  
  // Where each outcome stands in that table, and among the rates.
  array[n_outcomes] int place = outcome_places(cohort, recovery_time, recovery_region, shift, R);
  array[n_outcomes] int alive_at = place_source[place];
  array[n_outcomes] int rate_at = outcome_rates(recovery_time, place, place_rate, n_times * R + 1);
  vector[n_outcomes] never = 1 - fmin(to_vector(recovery_time), 1);
  vector[n_outcomes] size_of_cohort = at_large[cohort];
  
  array[n_outcomes] int ranks = ranks_of_filled(n_fish);
  array[max(ranks) - 1] int filled = possible_cells(ranks);
  vector[n_outcomes] padded_counts = n_fish + fixed_dispersion;
  real known_dispersion = family == 3 && n_dispersions == 0 ? fixed_dispersion : 0;
  real empty_constant = count_constants([0]', known_dispersion)[1];
  vector[size(filled)] constant = count_constants(n_fish[filled], known_dispersion)
                                  + n_fish[filled] .* log(size_of_cohort[filled]);
}
parameters {
  vector[n_mortalities] mortality_logit; // where log M lies between its bounds
  vector[n_levels] level; // log catchability by region, or log F
  vector[n_effects] season_effect; // on log catchability
  vector[n_movement] movement_root; // see root_logits
  vector[n_reporting] reporting_logit;
  vector[n_dispersions] log_dispersion;
  vector[n_unmixed] unmixed_level; // log F of newly tagged fish
}
transformed parameters {
  vector[R] natural_mortality = fixed_mortality;
  vector[n_times * R] fishing_mortality;
  matrix[n_periods * R, R] movement; // row (period - 1) * R + origin
  vector[n_outcomes] log_probability; // of each cell's count, or of one fish having each fate
  real log_prior = shared_level ? shared_normal_log_prior(level - level_mean, level_sd)
                   : normal_log_prior(level - level_mean, level_sd);
  log_prior += normal_log_prior(season_effect, effect_sd);
  log_prior += normal_log_prior(log_dispersion - 1, 2);
  log_prior += shared_normal_log_prior(unmixed_level - unmixed_mean, level_sd);
  log_prior += beta_log_prior(reporting_logit, reporting_prior);
  if (n_mortalities > 0) {
    // Without the prior, the tangent of the logistic curve takes its place.
    vector[n_mortalities] share = use_prior ? inv_logit(mortality_logit)
                                  : 0.5 + mortality_logit / 4;
    real span = log(mortality_bounds[2] / mortality_bounds[1]);
    natural_mortality += append_row(0, mortality_bounds[1] * exp(span * share))[mortality_index];
    log_prior += logistic_lpdf(mortality_logit | 0, 1);
  }
  if (n_periods > 0) {
    vector[n_movement] logits = root_logits(movement_root);
    log_prior += root_logits_log_slope(movement_root, logits);
    movement = probability_rows(logits, movement_slots, R);
    log_prior += dot_product(concentration, log(to_vector(movement')[movement_cells]));
  }
  fishing_mortality = append_row(0, level)[level_index]
                      + append_row(0, season_effect)[effect_index];
  fishing_mortality = effort .* exp(fishing_mortality);
  {
    // The floor keeps 0 / 0 out of a step in which nothing dies.
    vector[n_times * R] total = fishing_mortality + natural_mortality[region_at] + shedding + 1e-30;
    vector[n_times * R] reporting = append_row(0, inv_logit(reporting_logit))[reporting_index]
                                    + fixed_reporting;
    vector[n_times * R] reported = reporting .* baranov_catch(fishing_mortality, total);
    matrix[n_times * R, R] moves = append_row(identity_matrix(R), movement)[origin_row];
    matrix[R, n_times * R] onward; // movement, with survival if all cohorts share it
    matrix[R, n_early > 0 ? n_columns : 0] survives;
    vector[n_times * R + 1 + n_early] recovered; // by rate_at
    if (n_early == 0) {
      onward = (rep_matrix(exp(-total), R) .* moves)';
      recovered = append_row(reported, 0);
    } else {
      vector[n_early] own = append_row(0, exp(unmixed_level))[unmixed_index];
      vector[n_early] fishing = own + keeps_mixed .* fishing_mortality[early_rate];
      vector[n_early %/% R] of_strays = to_matrix(own .* stray, R, n_early %/% R)'
                                        * rep_vector(1, R);
      vector[n_early] loss = (1 - stray) .* fishing + at_home .* of_strays[early_column]
                             + natural_mortality[region_at[early_rate]] + shedding + 1e-30;
      onward = moves';
      survives = to_matrix(exp(-append_row(append_row(total, 0), loss))[place_rate], R, n_columns);
      recovered = append_row(append_row(reported, 0),
                             reporting[early_rate] .* baranov_catch(fishing, loss[early_source]));
    }
    
    matrix[R, n_columns] alive = project_cohorts(released, onward, survives, retired, newest,
                                                 shift);
    vector[n_outcomes] probability = to_vector(alive)[alive_at] .* recovered[rate_at];
    
    if (n_lags > 0) {
      row_vector[n_columns] anywhere;
      if (n_early == 0) {
        anywhere = columns_dot_product(alive, to_matrix(reported, R, n_times)[ : , column_step]);
      } else {
        vector[R * n_columns] found = to_vector(alive)[place_source] .* recovered[place_rate];
        anywhere = rep_row_vector(1, R) * to_matrix(found, R, n_columns);
      }
      matrix[n_cohorts, n_lags] by_lag = to_matrix(append_col(0, anywhere)[lag_column], n_cohorts,
                                                   n_lags);
      if (family == 1) {
        probability += never .* (1 - by_lag * rep_vector(1, n_lags))[cohort];
      }
      if (mixing > 0) {
        probability = probability ./ (1 - by_lag[ : , 1 : mixing] * rep_vector(1, mixing))[cohort];
      }
    }
    
    if (family == 1) {
      log_probability = log(probability);
    } else {
      // Written out, since Stan's own functions return only the sum over cells. The mean is
      // size_of_cohort .* probability. fma(a, b, c) is a .* b + c, at half the cost in CmdStan.
      vector[size(filled)] of_filled;
      if (size(filled) > 0) {
        of_filled = fma(n_fish[filled], log(probability[filled]), constant);
      }
      vector[n_outcomes] of_count = append_row(empty_constant, of_filled)[ranks];
      if (family == 2) {
        log_probability = fma(-size_of_cohort, probability, of_count);
      } else if (n_dispersions == 0) {
        vector[n_outcomes] padded_mean = fma(size_of_cohort, probability, fixed_dispersion);
        log_probability = fma(-padded_counts, log(padded_mean), of_count);
      } else {
        log_probability = of_count
                          + dispersion_terms(n_fish, size_of_cohort .* probability,
                                             exp(log_dispersion[1]), filled, ranks);
      }
    }
  }
}
model {
  target += (family == 1 ? dot_product(n_fish, log_probability) : sum(log_probability))
            / overdispersion;
  if (use_prior) {
    target += log_prior;
  }
}

