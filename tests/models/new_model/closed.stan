// A closed population, given the animals that were caught at least once: Huggins (1989).
// A context is a distinct set of values of what detection depends on.
functions {
  #include functions/priors.stanfunctions
  #include functions/rates.stanfunctions
}
data {
  // As RateDesigns.stan_data writes them. See functions/rates.stanfunctions.
  int<lower=0> n_detection;
  matrix<lower=0>[n_detection, 2] detection_prior;
  int<lower=0> n_detection_contexts;
  array[n_detection_contexts] int detection_slots;
  vector[n_detection_contexts] detection_fixed;
  int<lower=0> n_detection_terms;
  matrix[n_detection_contexts, n_detection_terms] detection_design;
  int<lower=0> n_detection_deviations;
  vector[3] detection_sd_prior;
  real<lower=0> detection_effect_sd;
  
  int<lower=1> n_histories;
  int<lower=2> n_occasions;
  vector<lower=0>[n_histories] count;
  matrix<lower=0, upper=1>[n_histories, n_occasions] caught;
  array[n_histories * n_occasions] int context; // by column
  
  int<lower=0, upper=1> use_prior; // 0: the target is the log-likelihood
}
parameters {
  vector[n_detection] detection_logit;
  vector[n_detection_terms - n_detection_deviations] detection_effect;
  vector[n_detection_deviations] detection_standard;
  vector[n_detection_deviations > 0] detection_raw_sd;
}
transformed parameters {
  vector[n_histories] log_probability;
  real population;
  {
    vector[n_detection_contexts] detection;
    detection = probability_per_step(detection_logit, detection_slots, detection_fixed,
                                     detection_design, detection_effect, detection_standard,
                                     detection_raw_sd, detection_sd_prior);
    matrix[n_histories, n_occasions] p = to_matrix(detection[context], n_histories, n_occasions);
    vector[n_occasions] ones = rep_vector(1, n_occasions);
    vector[n_histories] ever_caught = 1 - exp(log1m(p) * ones);
    log_probability = log(caught .* p + (1 - caught) .* (1 - p)) * ones - log(ever_caught);
    population = sum(count ./ ever_caught);
  }
}
model {
  target += dot_product(count, log_probability);
  if (use_prior) {
    target += probability_log_prior(detection_logit, detection_prior, detection_effect,
                                    detection_effect_sd, detection_standard, detection_raw_sd,
                                    detection_sd_prior);
  }
}

