// Age-structured spatial tag-return model, with an uncertain age-length key.
// Bi, Zhou & Jiao (2020), PLoS ONE, doi:10.1371/journal.pone.0243423.
//
// Each year a fish of age a first moves. Then, with F = selectivity[a] * fishing_mortality and
// Z = F + natural_mortality in its new region, it is recovered with probability
//   F / Z * (1 - exp(-Z)) * reporting,
// or survives with probability exp(-Z) and ages by a year. Its fate is a mixture over the ages
// of its length class, which samples of aged fish also inform. Each cohort is multinomial.
//
// Tags say little about the shape of selectivity, so draws can diverge when it is estimated.
// Raise adapt_delta, or fix it.
functions {
  #include plain/functions/positions.stanfunctions
  #include plain/functions/fates.stanfunctions
  
  #include plain/functions/age_structured.stanfunctions
}
data {
  int<lower=1> n_regions;
  int<lower=1> n_times; // years, numbered from 1
  int<lower=1> n_cohorts; // a cohort is fish of one length class released together
  array[n_cohorts] int<lower=1, upper=n_times> release_time;
  array[n_cohorts] int<lower=1, upper=n_regions> release_region;
  array[n_cohorts] int<lower=0> released; // fish
  array[n_cohorts, n_times, n_regions] int<lower=0> recovered; // tags returned
  vector<lower=0, upper=1>[n_cohorts] tag_survival; // alive and tagged just after release
  matrix<lower=0, upper=1>[n_times, n_regions] reporting; // share of caught tags
  
  int<lower=0> first_age; // years
  int<lower=1> n_ages; // the last is a plus group
  int<lower=1> n_classes; // of length
  array[n_cohorts] int<lower=1, upper=n_classes> length_class;
  matrix<lower=0>[n_classes, n_ages] key; // aged fish
  real<lower=0> key_prior; // Dirichlet concentration of each age; 0 takes the key as exact
  
  // 1 constant (C); by year, 2 fixed (YF) or 3 random (YR); by age, 4 fixed (AF) or 5 random
  // (AR); 6 random by age and year (AY); 7 the same, with less in the year of release (AYc)
  int<lower=1, upper=7> movement_model;
  int<lower=0, upper=2> n_limbs; // of selectivity: 0 fixed, 1 logistic, 2 dome-shaped
  vector<lower=0, upper=1>[n_ages] fixed_selectivity; // used if n_limbs is 0
  // Of the uniform priors on F and M (per year), inflection (age), slope and movement variance.
  array[5, 2] real<lower=0> bounds;
  real<lower=1> overdispersion; // divides the log-likelihood, with the key's; 1 for none
}
transformed data {
  int R = n_regions;
  int by_year = movement_model == 2 || movement_model == 3 || movement_model >= 6;
  int by_age = movement_model >= 4;
  int Y = by_year ? n_times : 1; // movement matrices by year
  int A = by_age ? n_ages : 1; // and by age
  int random_years = movement_model == 3 || movement_model >= 6;
  int random_ages = movement_model >= 5;
  int n_levels = random_ages + random_years;
  int n_centres = n_levels > 0 ? 1 : Y * A;
  array[Y, A] int centre_of; // the centre around which each year and age moves
  for (t in 1 : Y) {
    for (a in 1 : A) {
      centre_of[t, a] = n_centres == 1 ? 1 : (t - 1) * A + a;
    }
  }
  int n_ratios = movement_model == 7;
  int n_uncertain = key_prior > 0 ? n_classes : 0;
  vector[n_ages] ages = linspaced_vector(n_ages, first_age, first_age + n_ages - 1);
  
  // A negative count here means that a cohort has more recoveries than releases.
  array[n_cohorts, n_times * R + 1] int<lower=0> fates = count_fates(released, recovered);
  int n_outcomes = n_positive(to_array_1d(fates));
  array[n_outcomes] int outcomes = which_positive(to_array_1d(fates));
  array[n_outcomes] int counts = to_array_1d(fates)[outcomes];
}
parameters {
  matrix<lower=bounds[1, 1], upper=bounds[1, 2]>[n_times, R] fishing_mortality; // fully selected
  real<lower=bounds[2, 1], upper=bounds[2, 2]> natural_mortality;
  vector<lower=bounds[3, 1], upper=bounds[3, 2]>[n_limbs] selectivity_inflection;
  vector<lower=bounds[4, 1], upper=bounds[4, 2]>[n_limbs] selectivity_slope;
  vector<lower=bounds[5, 1], upper=bounds[5, 2]>[n_levels] movement_variance; // age, then year
  array[n_centres, R] simplex[R] movement_centre; // movement without random effects
  array[random_ages * A, R] vector[R] age_effect; // on log weights, in standard deviations
  array[random_years * Y, A, R] vector[R] year_effect; // likewise
  vector<lower=0, upper=1>[n_ratios] first_year_ratio;
  array[n_uncertain] simplex[n_ages] age_composition; // of each length class
}
transformed parameters {
  vector[n_ages] selectivity = fixed_selectivity;
  array[Y, A] matrix[R, R] movement; // by origin and destination
  vector[n_outcomes] log_probability; // of one fish having each fate that some fish had
  if (n_limbs > 0) {
    selectivity = selectivity_at(ages, selectivity_inflection, selectivity_slope);
  }
  for (t in 1 : Y) {
    for (a in 1 : A) {
      for (s in 1 : R) {
        vector[R] weights = movement_centre[centre_of[t, a], s];
        if (random_ages) {
          weights .*= exp(sqrt(movement_variance[1]) * age_effect[a, s]);
        }
        if (random_years) {
          weights .*= exp(sqrt(movement_variance[n_levels]) * year_effect[t, a, s]);
        }
        movement[t, a, s] = weights' / sum(weights);
      }
    }
  }
  {
    matrix[n_classes, n_ages] shares;
    for (k in 1 : n_classes) {
      shares[k] = n_uncertain > 0 ? age_composition[k]' : key[k] / sum(key[k]);
    }
    matrix[n_cohorts, n_ages] at_release = rep_matrix(tag_survival, n_ages) .* shares[length_class];
    real ratio = n_ratios ? first_year_ratio[1] : 1;
    matrix[n_cohorts, n_times * R + 1] chances;
    chances = age_structured_chances(release_time, release_region, at_release, fishing_mortality,
                                     natural_mortality, selectivity, reporting, movement, ratio);
    log_probability = log(to_vector(chances')[outcomes]);
  }
}
model {
  // Bounded parameters are uniform between their bounds, and each movement_centre is flat
  // Dirichlet: the paper's gamma(1, 1) weights, scaled to sum to 1.
  for (a in 1 : A) {
    for (s in 1 : R) {
      if (random_ages) {
        age_effect[a, s] ~ std_normal();
      }
      for (t in 1 : random_years * Y) {
        year_effect[t, a, s] ~ std_normal();
      }
    }
  }
  for (k in 1 : n_uncertain) {
    age_composition[k] ~ dirichlet(rep_vector(key_prior, n_ages));
    target += key[k] * log(age_composition[k]) / overdispersion;
  }
  target += dot_product(to_vector(counts), log_probability) / overdispersion;
}
generated quantities {
  array[n_times] matrix[n_ages, R] survival; // per year
  array[n_times] matrix[n_ages, R] exploitation; // the share caught
  for (t in 1 : n_times) {
    matrix[n_ages, R] fishing = selectivity * fishing_mortality[t];
    survival[t] = exp(-fishing - natural_mortality);
    exploitation[t] = fishing ./ (fishing + natural_mortality) .* (1 - survival[t]);
  }
  vector[n_outcomes] log_lik = log_probability; // of one fish, cohort by cohort
  array[n_outcomes] int log_lik_count = counts; // fish with that fate
}

