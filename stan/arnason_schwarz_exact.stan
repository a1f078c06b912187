// The multistate capture-recapture model, by one forward pass over all histories at once.
// It is the model of arnason_schwarz.stan, for animals too varied to pool, and with:
//   dead recoveries and emigration   Burnham (1993)
//   uncertain states                 Pradel (2005), Biometrics 61:442-447
//   transients
//
// A history has a probability for each state, here[s], and for having left it for good, away[s].
// With stays = fidelity * (1 - transience), and y what was recorded at its end, a step is
//   gone    += sum_s (here[s] + away[s]) * (1 - survival[s]) * P(y and all after | died in s)
//   away[s]  = survival[s] * (away[s] + here[s] * (1 - stays[s]))
//   here[t]  = sum_s here[s] * survival[s] * stays[s] * movement[s, t] * P(y | alive in t)
// and the history's probability is what all three hold at the end. Without recoveries,
// leaving is as good as dying, and away is not kept.
//
// Histories are sorted by release, so those at large in a step are the first rows of each
// matrix. Every probability is gathered from a table that starts with 0 and 1: a state that the
// history rules out takes the 0, and a history that has ended takes the 1.
// A context is a distinct set of values of what one rate depends on.
functions {
  #include functions/priors.stanfunctions
  #include functions/rates.stanfunctions
  
  #include functions/forward.stanfunctions
}
data {
  int<lower=1> n_states; // living states
  
  // Survival per unit of time. A slot is 1 if fixed, or 1 + k for the k-th logit. The last
  // columns of a design are random deviations. The other probabilities are laid out likewise.
  int<lower=0> n_survival;
  matrix<lower=0>[n_survival, 2] survival_prior; // Beta shapes
  int<lower=0> n_survival_contexts;
  array[n_survival_contexts] int survival_slots;
  vector[n_survival_contexts] survival_fixed;
  vector[n_survival_contexts] survival_length; // units of time
  int<lower=0> n_survival_terms;
  matrix[n_survival_contexts, n_survival_terms] survival_design;
  int<lower=0> n_survival_deviations;
  vector[3] survival_sd_prior;
  real<lower=0> survival_effect_sd;
  
  // Detection at the end of a step.
  int<lower=0> n_detection;
  matrix<lower=0>[n_detection, 2] detection_prior; // Beta shapes
  int<lower=0> n_detection_contexts;
  array[n_detection_contexts] int detection_slots;
  vector[n_detection_contexts] detection_fixed;
  int<lower=0> n_detection_terms;
  matrix[n_detection_contexts, n_detection_terms] detection_design;
  int<lower=0> n_detection_deviations;
  vector[3] detection_sd_prior;
  real<lower=0> detection_effect_sd;
  
  // The probability that a death is reported. This and the rates below have no contexts if unused.
  int<lower=0> n_recovery;
  matrix<lower=0>[n_recovery, 2] recovery_prior; // Beta shapes
  int<lower=0> n_recovery_contexts;
  array[n_recovery_contexts] int recovery_slots;
  vector[n_recovery_contexts] recovery_fixed;
  int<lower=0> n_recovery_terms;
  matrix[n_recovery_contexts, n_recovery_terms] recovery_design;
  int<lower=0> n_recovery_deviations;
  vector[3] recovery_sd_prior;
  real<lower=0> recovery_effect_sd;
  
  // The probability of not leaving for good, per unit of time.
  int<lower=0> n_fidelity;
  matrix<lower=0>[n_fidelity, 2] fidelity_prior; // Beta shapes
  int<lower=0> n_fidelity_contexts;
  array[n_fidelity_contexts] int fidelity_slots;
  vector[n_fidelity_contexts] fidelity_fixed;
  vector[n_fidelity_contexts] fidelity_length; // units of time
  int<lower=0> n_fidelity_terms;
  matrix[n_fidelity_contexts, n_fidelity_terms] fidelity_design;
  int<lower=0> n_fidelity_deviations;
  vector[3] fidelity_sd_prior;
  real<lower=0> fidelity_effect_sd;
  
  // The probability of leaving for good right after the first release.
  int<lower=0> n_transience;
  matrix<lower=0>[n_transience, 2] transience_prior; // Beta shapes
  int<lower=0> n_transience_contexts;
  array[n_transience_contexts] int transience_slots;
  vector[n_transience_contexts] transience_fixed;
  int<lower=0> n_transience_terms;
  matrix[n_transience_contexts, n_transience_terms] transience_design;
  int<lower=0> n_transience_deviations;
  vector[3] transience_sd_prior;
  real<lower=0> transience_effect_sd;
  
  // The probability that a sighting tells the state.
  int<lower=0> n_identification;
  matrix<lower=0>[n_identification, 2] identification_prior; // Beta shapes
  int<lower=0> n_identification_contexts;
  array[n_identification_contexts] int identification_slots;
  vector[n_identification_contexts] identification_fixed;
  int<lower=0> n_identification_terms;
  matrix[n_identification_contexts, n_identification_terms] identification_design;
  int<lower=0> n_identification_deviations;
  vector[3] identification_sd_prior;
  real<lower=0> identification_effect_sd;
  
  // Movement per step: a row of shares for each context. See shares().
  int<lower=0> n_movement;
  int<lower=0> n_movement_contexts;
  array[n_movement_contexts * n_states] int movement_slots;
  matrix[n_movement_contexts, n_states] movement_fixed;
  int<lower=0> n_movement_prior_cells;
  array[n_movement_prior_cells] int movement_prior_cell;
  vector<lower=0>[n_movement_prior_cells] movement_prior; // Dirichlet concentrations
  int<lower=0> n_movement_terms;
  matrix[n_movement_contexts, n_movement_terms] movement_design;
  int<lower=0> n_movement_effects;
  array[n_movement_terms * n_states] int movement_effect_slots;
  int<lower=0> n_movement_deviations;
  vector[3] movement_sd_prior;
  real<lower=0> movement_effect_sd;
  int<lower=0> n_movement_reported; // the first rows, which have no effects
  
  // The state at the first sighting, likewise.
  int<lower=0> n_initial_state;
  int<lower=0> n_initial_state_contexts;
  array[n_initial_state_contexts * n_states] int initial_state_slots;
  matrix[n_initial_state_contexts, n_states] initial_state_fixed;
  int<lower=0> n_initial_state_prior_cells;
  array[n_initial_state_prior_cells] int initial_state_prior_cell;
  vector<lower=0>[n_initial_state_prior_cells] initial_state_prior; // Dirichlet concentrations
  int<lower=0> n_initial_state_terms;
  matrix[n_initial_state_contexts, n_initial_state_terms] initial_state_design;
  int<lower=0> n_initial_state_effects;
  array[n_initial_state_terms * n_states] int initial_state_effect_slots;
  int<lower=0> n_initial_state_deviations;
  vector[3] initial_state_sd_prior;
  real<lower=0> initial_state_effect_sd;
  int<lower=0> n_initial_state_reported; // the first rows, which have no effects
  
  int<lower=1> n_histories; // distinct ones
  vector<lower=0>[n_histories] history_count; // animals with each
  int<lower=0> n_steps;
  array[n_steps] int<lower=1, upper=n_histories> n_released; // by the start of each step
  array[n_steps + 1] int<lower=0> n_done; // (history, step) pairs before each step, and in all
  int<lower=1> rescale_every; // steps, against underflow
  
  // Positions in the tables, for each history and state at release, by column.
  array[n_histories * n_states] int start_at;
  array[(n_initial_state_contexts > 0) * (n_identification_contexts > 0) * n_histories * n_states] int start_identified_at;
  
  // Likewise for each step in turn, and the histories released by then.
  int<lower=0> n_cells; // (history, step, state)
  array[n_cells] int survival_at;
  array[n_cells] int detection_at;
  array[(n_recovery_contexts > 0) * n_cells] int recovery_at;
  array[(n_fidelity_contexts > 0) * n_cells] int fidelity_at;
  array[(n_transience_contexts > 0) * n_cells] int transience_at;
  array[(n_identification_contexts > 0) * n_cells] int identification_at;
  int<lower=0, upper=1> shared_movement; // 1: in each step, all histories have the same
  array[shared_movement ? n_steps * n_states : n_cells] int movement_at; // rows of moves
  int<lower=0, upper=1> keeps_away; // 1: animals can leave, and still be recovered
  vector[keeps_away * n_cells] may_be_away; // 1 if the history allows it after the step
  vector[n_done[n_steps + 1]] may_be_gone; // likewise, for each pair
  
  int<lower=0, upper=1> use_prior; // 0: the target is the log-likelihood
}
transformed data {
  real overdispersion = 1; // optional: divides the log-likelihood
  // Tags that fail. Their hazard is a sum of parts, each with a factor that the failures of test tags tell.
  int n_tag_parts = 0; // optional: parts of the hazard of a tag's failure
  vector[n_tag_parts] test_failures = rep_vector(0, n_tag_parts); // optional: in each part
  matrix[n_survival_contexts, n_tag_parts] tag_hazard = rep_matrix(0, n_survival_contexts,
                                                                   n_tag_parts); // optional: at factors of 1
  
  int S = n_states;
  vector[S] ones = rep_vector(1, S);
}
parameters {
  vector[n_survival] survival_logit;
  vector[n_detection] detection_logit;
  vector[n_movement] movement_logit;
  vector[n_survival_terms - n_survival_deviations] survival_effect;
  vector[n_detection_terms - n_detection_deviations] detection_effect;
  vector[n_movement_effects] movement_effect;
  vector[n_survival_deviations] survival_standard;
  vector[n_survival_deviations > 0] survival_raw_sd;
  vector[n_detection_deviations] detection_standard;
  vector[n_detection_deviations > 0] detection_raw_sd;
  vector[n_movement_deviations] movement_standard;
  vector[n_movement_deviations > 0] movement_raw_sd;
  
  vector[n_recovery] recovery_logit;
  vector[n_recovery_terms - n_recovery_deviations] recovery_effect;
  vector[n_recovery_deviations] recovery_standard;
  vector[n_recovery_deviations > 0] recovery_raw_sd;
  
  vector[n_fidelity] fidelity_logit;
  vector[n_fidelity_terms - n_fidelity_deviations] fidelity_effect;
  vector[n_fidelity_deviations] fidelity_standard;
  vector[n_fidelity_deviations > 0] fidelity_raw_sd;
  
  vector[n_transience] transience_logit;
  vector[n_transience_terms - n_transience_deviations] transience_effect;
  vector[n_transience_deviations] transience_standard;
  vector[n_transience_deviations > 0] transience_raw_sd;
  
  vector[n_identification] identification_logit;
  vector[n_identification_terms - n_identification_deviations] identification_effect;
  vector[n_identification_deviations] identification_standard;
  vector[n_identification_deviations > 0] identification_raw_sd;
  
  vector[n_initial_state] initial_state_logit;
  vector[n_initial_state_effects] initial_state_effect;
  vector[n_initial_state_deviations] initial_state_standard;
  vector[n_initial_state_deviations > 0] initial_state_raw_sd;
  
  vector[n_tag_parts] tag_failure_log;
}
transformed parameters {
  matrix[n_movement_reported, S] movement;
  matrix[n_initial_state_reported, S] initial_state;
  vector[n_histories + n_tag_parts] log_probability; // of each history, and then of the test tags
  real log_prior = 0;
  log_prior += probability_log_prior(survival_logit, survival_prior, survival_effect,
                                     survival_effect_sd, survival_standard, survival_raw_sd,
                                     survival_sd_prior);
  log_prior += probability_log_prior(detection_logit, detection_prior, detection_effect,
                                     detection_effect_sd, detection_standard, detection_raw_sd,
                                     detection_sd_prior);
  log_prior += probability_log_prior(recovery_logit, recovery_prior, recovery_effect,
                                     recovery_effect_sd, recovery_standard, recovery_raw_sd,
                                     recovery_sd_prior);
  log_prior += probability_log_prior(fidelity_logit, fidelity_prior, fidelity_effect,
                                     fidelity_effect_sd, fidelity_standard, fidelity_raw_sd,
                                     fidelity_sd_prior);
  log_prior += probability_log_prior(transience_logit, transience_prior, transience_effect,
                                     transience_effect_sd, transience_standard, transience_raw_sd,
                                     transience_sd_prior);
  log_prior += probability_log_prior(identification_logit, identification_prior,
                                     identification_effect, identification_effect_sd,
                                     identification_standard, identification_raw_sd,
                                     identification_sd_prior);
  log_prior += coefficients_log_prior(movement_effect, movement_effect_sd, movement_standard,
                                      movement_raw_sd, movement_sd_prior);
  log_prior += coefficients_log_prior(initial_state_effect, initial_state_effect_sd,
                                      initial_state_standard, initial_state_raw_sd,
                                      initial_state_sd_prior);
  {
    // Each rate in each of its contexts, and then in a table.
    vector[n_survival_contexts] survival;
    survival = probability_per_interval(survival_logit, survival_slots, survival_fixed,
                                        survival_design, survival_effect, survival_standard,
                                        survival_raw_sd, survival_sd_prior, survival_length);
    if (n_tag_parts > 0) {
      vector[n_tag_parts] factor = exp(tag_failure_log);
      survival = survival .* exp(-tag_hazard * factor);
      log_probability[n_histories + 1 : n_histories + n_tag_parts] = test_failures
                                                                    .* (
                                                                    tag_failure_log - factor + 1);
    }
    vector[n_detection_contexts] detection;
    detection = probability_per_step(detection_logit, detection_slots, detection_fixed,
                                     detection_design, detection_effect, detection_standard,
                                     detection_raw_sd, detection_sd_prior);
    vector[n_recovery_contexts] recovery;
    recovery = probability_per_step(recovery_logit, recovery_slots, recovery_fixed,
                                    recovery_design, recovery_effect, recovery_standard,
                                    recovery_raw_sd, recovery_sd_prior);
    vector[n_fidelity_contexts] fidelity;
    fidelity = probability_per_interval(fidelity_logit, fidelity_slots, fidelity_fixed,
                                        fidelity_design, fidelity_effect, fidelity_standard,
                                        fidelity_raw_sd, fidelity_sd_prior, fidelity_length);
    vector[n_transience_contexts] transience;
    transience = probability_per_step(transience_logit, transience_slots, transience_fixed,
                                      transience_design, transience_effect, transience_standard,
                                      transience_raw_sd, transience_sd_prior);
    vector[n_identification_contexts] identification;
    identification = probability_per_step(identification_logit, identification_slots,
                                          identification_fixed, identification_design,
                                          identification_effect, identification_standard,
                                          identification_raw_sd, identification_sd_prior);
    vector[2 + n_survival_contexts] survives = probability_table(survival);
    vector[2 + 2 * n_detection_contexts] detected = table_with_complements(detection);
    vector[2 + 2 * n_recovery_contexts] reported = table_with_complements(recovery);
    vector[2 + n_fidelity_contexts] faithful = probability_table(fidelity);
    vector[2 + n_transience_contexts] resident = probability_table(1 - transience);
    vector[2 + 2 * n_identification_contexts] identified = table_with_complements(identification);
    
    matrix[n_movement_contexts, S] moves;
    moves = shares(movement_logit, movement_slots, movement_fixed, movement_design,
                   with_deviations(movement_effect, movement_standard, movement_raw_sd,
                                   movement_sd_prior),
                   movement_effect_slots);
    movement = moves[1 : n_movement_reported];
    log_prior += dirichlet_log_prior(moves, movement_prior_cell, movement_prior);
    
    // The release.
    matrix[n_histories, S] here;
    if (n_initial_state_contexts > 0) {
      matrix[n_initial_state_contexts, S] starts;
      starts = shares(initial_state_logit, initial_state_slots, initial_state_fixed,
                      initial_state_design,
                      with_deviations(initial_state_effect, initial_state_standard,
                                      initial_state_raw_sd, initial_state_sd_prior),
                      initial_state_effect_slots);
      initial_state = starts[1 : n_initial_state_reported];
      log_prior += dirichlet_log_prior(starts, initial_state_prior_cell, initial_state_prior);
      vector[2 + n_initial_state_contexts * S] first = probability_table(to_vector(starts));
      here = gathered(first, start_at, 0, n_histories, S);
      if (n_identification_contexts > 0) {
        here = here .* gathered(identified, start_identified_at, 0, n_histories, S);
      }
    } else {
      here = to_matrix(start_at, n_histories, S) - 1;
    }
    matrix[keeps_away * n_histories, S] away = rep_matrix(0, keeps_away * n_histories, S);
    vector[n_histories] gone = rep_vector(0, n_histories);
    vector[n_histories] log_scale = rep_vector(0, n_histories);
    
    for (t in 1 : n_steps) {
      int n = n_released[t];
      int done = n_done[t];
      
      // Survive, and stay.
      matrix[n, S] before = here[1 : n];
      matrix[n, S] surviving = gathered(survives, survival_at, done, n, S);
      matrix[n, S] alive = before .* surviving;
      matrix[n, S] staying = alive;
      if (n_fidelity_contexts > 0) {
        staying = staying .* gathered(faithful, fidelity_at, done, n, S);
      }
      if (n_transience_contexts > 0) {
        staying = staying .* gathered(resident, transience_at, done, n, S);
      }
      
      // Or die, or leave.
      if (n_recovery_contexts > 0) {
        matrix[n, S] died = before - alive;
        if (keeps_away) {
          matrix[n, S] left = away[1 : n];
          matrix[n, S] allowed = to_matrix(may_be_away[done * S + 1 : (done + n) * S], n, S);
          died += left .* (1 - surviving);
          away[1 : n] = (left .* surviving + (alive - staying)) .* allowed;
        }
        gone[1 : n] = gone[1 : n] + (died .* gathered(reported, recovery_at, done, n, S)) * ones;
      } else {
        gone[1 : n] = gone[1 : n] + ((before - staying) * ones) .* may_be_gone[done + 1 : done + n];
      }
      
      // Move, and be seen or missed.
      matrix[n, S] arrived;
      if (S == 1) {
        arrived = staying;
      } else if (shared_movement) {
        matrix[S, S] common = moves[movement_at[(t - 1) * S + 1 : t * S]];
        arrived = staying * common;
      } else {
        arrived = move_each_history(staying, moves, movement_at, done);
      }
      if (n_identification_contexts > 0) {
        arrived = arrived .* gathered(identified, identification_at, done, n, S);
      }
      here[1 : n] = arrived .* gathered(detected, detection_at, done, n, S);
      
      if (t % rescale_every == 0) {
        vector[n_histories] total = gone + here * ones;
        if (keeps_away) {
          total += away * ones;
          away = away ./ rep_matrix(total, S);
        }
        here = here ./ rep_matrix(total, S);
        gone = gone ./ total;
        gone[1 : n] = gone[1 : n] .* may_be_gone[done + 1 : done + n]; // lest its derivative overflow
        log_scale += log(total);
      }
    }
    if (keeps_away) {
      gone += away * ones;
    }
    log_probability[1 : n_histories] = log_scale + log(gone + here * ones);
  }
}
model {
  target += dot_product(append_row(history_count, rep_vector(1, n_tag_parts)), log_probability)
            / overdispersion;
  if (use_prior) {
    target += log_prior;
  }
}

