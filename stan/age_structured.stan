// Age-structured spatial tag-return model, with an uncertain age-length key.
// Bi, Zhou & Jiao (2020), PLoS ONE, doi:10.1371/journal.pone.0243423.
//
// Each year a fish of age a first moves, and then in its new region
//   Z = selectivity[a] * F[year, region] + M,
//   is recovered with probability selectivity[a] * F / Z * (1 - exp(-Z)) * reporting,
// or survives with probability exp(-Z) and ages by a year, up to the plus group.
// A fish's fate is a mixture over the age composition of its length class, which
// is also informed by multinomial samples of aged fish. Each cohort is multinomial.
//
// Rows of movement are normalised weights: gamma(1, 1) centres, times log-normal
// effects at up to two levels. Only contrasts within a row matter, so the centres
// are flat Dirichlet and each row's effects take one dimension fewer.
//
// F, M, the inflections, the slopes, the variances and the ratio are uniform.
// Vectors by year, age and region have the region changing fastest, then the age.
functions {
  #include functions/movement.stanfunctions
  #include functions/mortality.stanfunctions
  
  #include functions/priors.stanfunctions
  
  #include functions/products.stanfunctions
  
  #include functions/selectivity.stanfunctions
  
  #include functions/keys.stanfunctions
  
  #include functions/indices.stanfunctions
  
  #include functions/centres.stanfunctions
  
  #include functions/tracks.stanfunctions
  
  /**
   * Fill the table: fish make their first move, and each year the survivors move again.
   *
   * @param moves The stacked movement matrices, column by column
   * @return The share of each track that is present after moving
   */
  vector project_cohorts(vector first_moves, vector survives, vector moves,
                         data array[] int start_at, data array[] int from_at,
                         data array[] int move_at, data array[] int before, data int R) {
    int n_edges = size(before);
    vector[rows(survives)] present = rep_vector(0, rows(survives));
    present[start_at] = first_moves;
    for (t in 2 : (n_edges - 1)) {
      int a = before[t - 1] * R;
      int b = before[t] * R;
      int n = b - a;
      if (n > 0) {
        vector[n] alive = present[a + 1 : b] .* survives[a + 1 : b];
        vector[n] moved;
        moved = gathered_dot_products(alive, from_at[b * R + 1 : (b + n) * R], moves,
                                      move_at[b * R + 1 : (b + n) * R], R);
        present[b + 1 : b + n] = moved;
      }
    }
    return present;
  }
}
data {
  int<lower=1> n_regions;
  int<lower=1> n_times; // years
  int<lower=1> n_ages;
  vector[n_ages] ages; // consecutive; the last is a plus group
  
  int<lower=1> n_cohorts; // in order of release
  array[n_cohorts] int<lower=1, upper=n_times> release_time;
  array[n_cohorts] int<lower=1, upper=n_regions> release_region;
  vector<lower=0, upper=1>[n_cohorts] tag_survival; // alive and tagged just after release
  vector<lower=0, upper=1>[n_times * n_regions] reporting;
  
  // Each distinct fate once. Fates that no fish had can be left out.
  int<lower=1> n_outcomes;
  array[n_outcomes] int<lower=1, upper=n_cohorts> cohort;
  array[n_outcomes] int<lower=0, upper=n_times> recovery_time; // 0: never
  array[n_outcomes] int<lower=0, upper=n_regions> recovery_region; // 0: never
  vector<lower=0>[n_outcomes] n_fish;
  
  int<lower=1> n_classes; // of length
  array[n_cohorts] int<lower=1, upper=n_classes> length_class;
  int<lower=0, upper=1> estimate_key;
  matrix<lower=0>[n_classes, n_ages] key; // aged fish if estimated; otherwise exact shares
  real<lower=0> key_prior; // Dirichlet concentration for each age
  array[estimate_key * n_classes * n_ages] int<lower=1> key_slots; // see probability_rows
  
  int<lower=0, upper=2> n_limbs; // 0 fixed selectivity, 1 logistic, 2 dome-shaped
  vector<lower=0>[n_ages] fixed_selectivity;
  // These two change the sampler's coordinates, and not the posterior. See unshear.
  int<lower=0, upper=1> reshape; // 0: plain logits
  simplex[n_ages] exposure; // roughly, the share of tagged fish at each age; all positive
  
  int<lower=1> n_matrices; // distinct movement matrices
  array[n_times * n_ages] int<lower=1, upper=n_matrices> matrix_index;
  int<lower=1> n_centres; // 1, or n_matrices for fixed effects
  int<lower=0, upper=2> n_levels; // of random effects; the last has one for each matrix
  int<lower=0, upper=1> n_ratios; // 1: moves in the year of release are scaled by a ratio
  
  vector[2] fishing_bounds; // per year
  vector[2] mortality_bounds; // per year
  vector[2] inflection_bounds; // years of age
  vector[2] slope_bounds; // per year of age
  vector[2] variance_bounds;
  int<lower=0, upper=1> use_prior; // 0: the target is the log-likelihood, within the bounds
}
transformed data {
  real overdispersion = 1; // optional: divides the log-likelihood
  real shared_sd = 0; // optional: if above 0, the sd of a level that the logits of F share
  int R = n_regions;
  int A = n_ages;
  int n_cells = n_times * A * R;
  int n_rows = n_matrices * R;
  int n_outer = n_levels == 2 ? A * R : 0; // rows of effects by age, above those by year
  int n_inner = n_levels > 0 ? n_rows : 0;
  
  matrix[R - 1, R] contrasts = helmert_contrasts(R);
  array[n_centres * R * R] int centre_slots = staying_slots(n_centres * R, R);
  array[n_rows] int centre_row = cycled(n_centres * R, 1, n_rows);
  array[n_rows] int outer_row = cycled(A * R, 1, n_rows);
  array[n_cells] int age_at = cycled(A, R, n_cells);
  array[n_cells] int fishery_at = block_rows(before_each(n_times, A), R);
  
  // The table of fish present, by track: see number_releases.
  array[n_cohorts] int release = number_releases(release_time, release_region);
  int n_tracks = max(release) * A;
  array[n_tracks] int track_time = by_track(release_time, release, A);
  array[n_tracks] int track_region = by_track(release_region, release, A);
  array[n_times + 1] int before;
  before = append_array({0}, cumulative_sum(released_by(track_time, n_times, 0)));
  int n_present = before[n_times + 1] * R;
  array[before[n_times + 1]] int year_and_age = years_and_ages(track_time, before, A);
  array[n_present] int cell_at = block_rows(year_and_age, R);
  array[n_present * R] int from_at = origin_positions(before, R);
  array[n_present * R] int move_at = move_positions(year_and_age, matrix_index, n_rows, R);
  array[n_tracks * R] int start_at = block_rows(start_blocks(track_time, before), R);
  array[n_tracks * R] int first_move_at = first_move_positions(start_at, move_at, track_region, R);
  vector[n_tracks * R] at_home = home_regions(track_region, R);
  array[n_tracks * n_times * R] int track_at = track_positions(track_time, before, R);
  
  // Each outcome at each age of release.
  array[n_outcomes * A] int fate_at;
  fate_at = fate_positions(release[cohort], recovery_time, recovery_region, before, A, R);
  array[n_outcomes * A] int share_at = share_positions(length_class[cohort], n_classes, A);
  vector[n_outcomes] never = 1 - fmin(to_vector(recovery_time), 1);
  vector[n_outcomes] sign = (1 - 2 * never) .* tag_survival[cohort];
  
  // The sampler's coordinates: see unshear and stretched.
  vector[2 * n_limbs] direction = append_row(rep_vector(1, n_limbs), head([0.5, -0.5]', n_limbs));
  matrix[2 * n_limbs, 2] ranges = limb_ranges(n_limbs, inflection_bounds, slope_bounds);
  vector[n_limbs * A] limb_ages = to_vector(rep_matrix(ages, n_limbs));
  array[n_limbs * A] int limb_of = cycled(n_limbs, A, n_limbs * A);
  array[2, n_limbs * A] int limb_at;
  for (k in 1 : (n_limbs * A)) {
    limb_at[1, k] = limb_of[k]; // its inflection
    limb_at[2, k] = limb_of[k] + n_limbs; // its slope
  }
  real logit_per_log = 1.2; // the slope of logit(x) against log(x), near a usual x of 0.15
  matrix[A - 1, n_limbs * A] to_rises = rise_matrix(A, n_limbs);
  matrix[A, A - 1] to_levels = level_matrix(A);
  int n_aged = estimate_key * n_classes * A;
  int n_key_logits = estimate_key * n_classes * (A - 1);
  matrix[n_key_logits, 2] stretches = use_prior
                                      * key_stretches(key, key_prior, key_slots, n_key_logits);
  vector[n_key_logits] stretch = stretches[ : , 1];
  vector[n_key_logits] bend = stretches[ : , 2];
}
parameters {
  vector[1] mortality_logit;
  vector[n_times * R] fishing_logit;
  vector[n_limbs] inflection_logit;
  vector[n_limbs] slope_logit;
  vector[n_centres * R * (R - 1)] centre_logit;
  vector[n_levels] variance_logit;
  vector[(n_outer + n_inner) * (R - 1)] movement_effect; // standard normal
  vector[n_ratios] ratio_logit;
  vector[n_key_logits] key_logit;
}
transformed parameters {
  real natural_mortality = bounded(mortality_logit, mortality_bounds)[1];
  vector[n_times * R] fishing_mortality;
  vector[n_limbs] inflection;
  vector[n_limbs] slope;
  vector[A] selectivity = fixed_selectivity;
  vector[n_levels] movement_variance;
  matrix[n_rows, R] movement; // row (matrix - 1) * R + origin
  matrix[n_classes, A] age_composition = key;
  vector[n_outcomes + n_aged] log_probability; // of each fate, then of each cell of the key
  real log_prior = logistic_lpdf(mortality_logit | 0, 1);
  if (n_limbs > 0) {
    vector[2 * n_limbs] sheared = append_row(inflection_logit, slope_logit);
    vector[2] shear = [0, 0]';
    if (reshape) {
      shear = unshear(sheared, direction, ranges, limb_ages, limb_at, to_rises, to_levels,
                      exposure);
    }
    vector[2 * n_limbs] limb_logits = sheared - shear[1] * direction;
    inflection = bounded(limb_logits[ : n_limbs], inflection_bounds);
    slope = bounded(limb_logits[n_limbs + 1 : ], slope_bounds);
    selectivity = selectivity_curve(ages, inflection, slope);
    log_prior += logistic_lpdf(limb_logits | 0, 1) + shear[2];
  }
  {
    // Data fix F times mean selectivity, so the sampler works on roughly that product.
    vector[n_times * R] logits = fishing_logit
                                 - logit_per_log * reshape
                                   * log(dot_product(exposure, selectivity));
    fishing_mortality = bounded(logits, fishing_bounds);
    log_prior += shared_sd > 0 ? shared_normal_log_prior(logits, shared_sd)
                 : logistic_lpdf(logits | 0, 1);
  }
  if (estimate_key) {
    matrix[n_classes, A] log_shares = log_rows(stretched(key_logit, stretch, bend), key_slots, A);
    age_composition = exp(log_shares);
    log_probability[n_outcomes + 1 : ] = to_vector(log_shares);
    log_prior += stretched_log_slope(key_logit, stretch, bend);
    log_prior += key_prior * sum(log_probability[n_outcomes + 1 : ]);
  }
  {
    matrix[n_centres * R, R] centres = probability_rows(centre_logit, centre_slots, R);
    log_prior += sum(log(centres));
    movement = centres[centre_row];
    if (n_levels > 0) {
      matrix[n_outer + n_inner, R - 1] standard;
      standard = to_matrix(movement_effect, n_outer + n_inner, R - 1);
      movement_variance = bounded(variance_logit, variance_bounds);
      matrix[n_rows, R - 1] effects = sqrt(movement_variance[n_levels]) * standard[n_outer + 1 : ];
      if (n_levels == 2) {
        effects += sqrt(movement_variance[1]) * standard[outer_row];
      }
      movement = with_effects(movement, effects, contrasts);
      log_prior += logistic_lpdf(variance_logit | 0, 1) + normal_log_prior(movement_effect, 1);
    }
    
    vector[n_cells] fishing = selectivity[age_at] .* fishing_mortality[fishery_at];
    vector[n_cells] total = fishing + natural_mortality;
    vector[n_present] survives = exp(-total)[cell_at];
    vector[n_rows * R] moves = to_vector(movement);
    vector[n_tracks * R] first_moves = moves[first_move_at];
    if (n_ratios > 0) {
      first_moves = at_home + inv_logit(ratio_logit[1]) * (first_moves - at_home);
      log_prior += logistic_lpdf(ratio_logit | 0, 1);
    }
    
    vector[n_present] present;
    present = project_cohorts(first_moves, survives, moves, start_at, from_at, move_at, before, R);
    vector[n_cells] reported = baranov_catch(fishing, total) .* reporting[fishery_at];
    vector[n_present] found = reported[cell_at] .* present;
    matrix[n_times * R, n_tracks] of_track;
    of_track = to_matrix(append_row(found, 0)[track_at], n_times * R, n_tracks);
    vector[n_tracks] ever = (rep_row_vector(1, n_times * R) * of_track)';
    vector[n_classes * A] shares = to_vector(age_composition);
    vector[n_outcomes] mixed = gathered_dot_products(append_row(found, ever), fate_at, shares,
                                                     share_at, A);
    log_probability[1 : n_outcomes] = log(never + sign .* mixed);
  }
}
model {
  target += dot_product(append_row(n_fish, to_vector(key)[1 : n_aged]), log_probability)
            / overdispersion;
  if (use_prior) {
    target += log_prior;
  }
}

