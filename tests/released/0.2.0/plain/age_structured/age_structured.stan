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
   * Logistic or double-logistic selectivity, scaled to a maximum of 1.
   *
   * @param inflection, slope Of the rising limb and, if there are two, the falling limb
   */
  vector selectivity_at(vector ages, vector inflection, vector slope) {
    vector[rows(ages)] curve = log_inv_logit(slope[1] * (ages - inflection[1]));
    if (rows(slope) == 2) {
      curve += log_inv_logit(slope[2] * (inflection[2] - ages));
    }
    return exp(curve - max(curve));
  }

  /**
   * The chance of each fate in the age-structured model. With fates.stanfunctions, the
   * likelihood is fates_lpmf(count_fates(released, recovered) | age_structured_chances(...)).
   *
   * @param release_time, release_region Of each cohort
   * @param at_release By cohort and age: the share that is alive, tagged and of that age
   * @param fishing, natural Instantaneous mortality per year; fishing is by year and region
   * @param selectivity By age; the last age is a plus group
   * @param reporting The share of caught tags that is reported, by year and region
   * @param movement By year, age, origin and destination; one year or age stands for all
   * @param first_year_ratio Multiplies the chance of each move in the year of release
   * @return A row for each cohort, and a column for each fate, as in count_fates
   */
  matrix age_structured_chances(data array[] int release_time, data array[] int release_region,
                                matrix at_release, matrix fishing, real natural, vector selectivity,
                                matrix reporting, array[,] matrix movement, real first_year_ratio) {
    int C = size(release_time);
    int R = cols(fishing);
    int A = rows(selectivity);
    array[A] matrix[C, R] alive = rep_array(rep_matrix(0, C, R), A);
    matrix[C, rows(fishing) * R] found;
    for (t in 1 : rows(fishing)) {
      matrix[C, R] is_new = rep_matrix(0, C, R);
      for (c in 1 : C) {
        is_new[c, release_region[c]] = release_time[c] == t;
      }
      array[A] matrix[C, R] next_year = rep_array(rep_matrix(0, C, R), A);
      matrix[C, R] returned = rep_matrix(0, C, R);
      for (a in 1 : A) {
        matrix[R, R] moves = movement[size(movement) == 1 ? 1 : t, size(movement[1]) == 1 ? 1 : a];
        matrix[C, R] tagged = rep_matrix(col(at_release, a), R) .* is_new;
        matrix[C, R] present = (alive[a] + first_year_ratio * tagged) * moves
                               + (1 - first_year_ratio) * tagged;
        row_vector[R] total = selectivity[a] * fishing[t] + natural;
        row_vector[R] caught = selectivity[a] * fishing[t] ./ total .* -expm1(-total);
        returned += diag_post_multiply(present, caught .* reporting[t]);
        next_year[a < A ? a + 1 : A] += diag_post_multiply(present, exp(-total));
      }
      found[ : , (t - 1) * R + 1 : t * R] = returned;
      alive = next_year;
    }
    return append_col(found, 1 - found * rep_vector(1, cols(found)));
  }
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
        vector[R] weights = movement_centre[n_centres == 1 ? 1 : t * a, s];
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

