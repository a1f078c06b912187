// Spatial Brownie model with instantaneous rates.
// Liljestrand, Wilberg & Schueller (2019), Fisheries Research 210:204-213.
//
// A cohort starts as N = released * tag_survival. In each step and region
//   F = catchability[season, region] * effort,   Z = F + M,
//   expected recoveries = N * F / Z * (1 - exp(-Z)) * reporting,
// N * exp(-Z) survive, and then they move. Rates are per step. Times are numbered from 1.
functions {
  #include plain/functions/positions.stanfunctions
  #include plain/functions/fates.stanfunctions
  
  #include plain/functions/movement.stanfunctions
  
  #include plain/functions/spatial_brownie.stanfunctions
}
data {
  int<lower=1> n_regions;
  int<lower=1> n_times;
  int<lower=1> n_cohorts; // a cohort is fish released together
  array[n_cohorts] int<lower=1, upper=n_times> release_time;
  array[n_cohorts] int<lower=1, upper=n_regions> release_region;
  array[n_cohorts] int<lower=0> released; // fish
  array[n_cohorts, n_times, n_regions] int<lower=0> recovered; // tags returned
  vector<lower=0, upper=1>[n_cohorts] tag_survival; // alive and tagged just after release
  int<lower=1> max_liberty; // steps for which a cohort is followed; n_times for no limit
  matrix<lower=0>[n_times, n_regions] effort; // in any unit
  matrix<lower=0, upper=1>[n_times, n_regions] reporting; // share of caught tags
  
  array[n_times] int<lower=1> season; // of each step, such as its month
  int<lower=0> reference_season; // has its region's base catchability; 0 for none
  array[n_times] int<lower=0> period; // the movement matrix that follows each step; 0 for none
  // Dirichlet concentrations by period, origin and destination; 0 forbids a move.
  array[max(period)] matrix<lower=0>[n_regions, n_regions] movement_prior;
  // F at a region's mean effort is log-normal: its median, the sd of a region's base around
  // that, and the sd of a season around the base. For a free F, make the first sd 0, the
  // effort 1 and each step a season.
  vector<lower=0>[3] fishing_prior;
  vector<lower=0>[2] natural_mortality_bounds; // of the log-uniform prior
  int<lower=1, upper=3> likelihood; // 1 multinomial, 2 Poisson, 3 negative binomial
  real<lower=0> fixed_dispersion; // k in the variance mu + mu^2 / k; 0 to estimate it
  real<lower=1> overdispersion; // divides the log-likelihood; 1 for none
}
transformed data {
  int n_seasons = max(season);
  int n_periods = max(period);
  int n_bases = fishing_prior[2] > 0 ? n_regions : 0;
  int n_dispersions = likelihood == 3 && fixed_dispersion == 0;
  int n_movement = n_shares(movement_prior);
  matrix[n_movement, 2] movement_shapes = share_priors(movement_prior);
  vector[2] log_bounds = log(natural_mortality_bounds);
  
  // 1 / a region's mean effort when it is fished; 0 in a season when it never is.
  matrix[n_seasons, n_regions] per_effort = rep_matrix(0, n_seasons, n_regions);
  for (r in 1 : n_regions) {
    for (t in 1 : n_times) {
      if (effort[t, r] > 0) {
        per_effort[season[t], r] = sum(fmin(ceil(col(effort, r)), 1)) / sum(col(effort, r));
      }
    }
  }
  // A negative count here means that a cohort has more recoveries than releases.
  array[n_cohorts, n_times * n_regions + 1] int<lower=0> fates = count_fates(released, recovered);
  array[num_elements(fates)] int listed = possible_cells(fates, release_time, release_region,
                                                         tag_survival, max_liberty, effort,
                                                         reporting, movement_prior, period);
  if (likelihood == 1) {
    listed = to_array_1d(fates);
  }
  int n_outcomes = n_positive(listed);
  array[n_outcomes] int outcomes = which_positive(listed);
  array[n_outcomes] int counts = to_array_1d(fates)[outcomes];
  vector[n_outcomes] cohort_size = to_vector(rep_matrix(to_row_vector(
                                                        released), n_times * n_regions + 1))[outcomes];
}
parameters {
  real<lower=log_bounds[1], upper=log_bounds[2]> log_natural_mortality;
  row_vector<lower=0>[n_bases] base_fishing; // F at the region's mean effort
  matrix<lower=0>[n_seasons, n_regions] seasonal_fishing; // likewise; reference row unused
  vector<lower=0, upper=1>[n_movement] movement_share; // see n_shares
  vector<lower=0>[n_dispersions] dispersion;
}
transformed parameters {
  real natural_mortality = exp(log_natural_mortality);
  row_vector[n_regions] base = rep_row_vector(fishing_prior[1], n_regions);
  if (n_bases > 0) {
    base = base_fishing;
  }
  matrix[n_seasons, n_regions] catchability; // F per unit of effort
  for (m in 1 : n_seasons) {
    catchability[m] = (m == reference_season ? base : seasonal_fishing[m]) .* per_effort[m];
  }
  matrix[n_times, n_regions] fishing_mortality = catchability[season] .* effort;
  array[n_periods] matrix[n_regions, n_regions] movement; // by origin and destination
  if (n_periods > 0) {
    movement = movement_matrices(movement_share, movement_prior, n_regions);
  }
}
model {
  log_natural_mortality ~ uniform(log_bounds[1], log_bounds[2]);
  if (n_bases > 0) {
    base_fishing ~ lognormal(log(fishing_prior[1]), fishing_prior[2]);
  }
  to_vector(seasonal_fishing) ~ lognormal(to_vector(rep_matrix(log(base), n_seasons)),
                                          fishing_prior[3]);
  movement_share ~ beta(col(movement_shapes, 1), col(movement_shapes, 2)); // Dirichlet rows
  dispersion ~ lognormal(1, 2);
  
  vector[n_outcomes] chance = to_vector(spatial_brownie_chances(release_time, release_region,
                                                                tag_survival, max_liberty,
                                                                fishing_mortality,
                                                                natural_mortality, reporting,
                                                                movement, period)')[outcomes];
  if (likelihood == 1) {
    target += dot_product(to_vector(counts), log(chance)) / overdispersion;
  } else if (likelihood == 2) {
    target += poisson_lpmf(counts | cohort_size .* chance) / overdispersion;
  } else {
    real k = n_dispersions ? dispersion[1] : fixed_dispersion;
    target += neg_binomial_2_lpmf(counts | cohort_size .* chance, k) / overdispersion;
  }
}
generated quantities {
  // Multinomial: of one fish, for each fate that some fish had. Otherwise: of the count in
  // each cell that can hold a recovery. Both go cohort by cohort.
  vector[n_outcomes] log_lik;
  array[n_outcomes] int log_lik_count = likelihood == 1 ? counts : rep_array(1, n_outcomes);
  {
    vector[n_outcomes] chance = to_vector(spatial_brownie_chances(release_time, release_region,
                                                                  tag_survival, max_liberty,
                                                                  fishing_mortality,
                                                                  natural_mortality, reporting,
                                                                  movement, period)')[outcomes];
    real k = n_dispersions ? dispersion[1] : fixed_dispersion;
    for (i in 1 : n_outcomes) {
      if (likelihood == 1) {
        log_lik[i] = log(chance[i]);
      } else if (likelihood == 2) {
        log_lik[i] = poisson_lpmf(counts[i] | cohort_size[i] * chance[i]);
      } else {
        log_lik[i] = neg_binomial_2_lpmf(counts[i] | cohort_size[i] * chance[i], k);
      }
    }
  }
}

