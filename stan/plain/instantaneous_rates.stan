// Fishing against natural mortality, from tag returns and telemetry.
// Hoenig et al. (1998), Pollock et al. (2004), Hightower et al. (2001), Jiang et al. (2007).
//
// In one region, over one step, a fish that is to keep c tags is lost at the rate
//   Z = F + R + M + c * shedding,
// and is harvested with probability F / Z * (1 - exp(-Z)), or released with R in place of F.
// Each cohort of tags is multinomial. A transmitter is followed by the forward algorithm: its fish
// is alive, a carcass that can be found, or gone, as it is once harvested.
//
// A kind of fish is a cohort, or some fish with transmitters that share their rates. Each rate is a
// list of values. Its *_cell says which of them applies to each kind, step and region: all 1 for
// a constant rate. Its fixed_* gives each value, or -1 to estimate it. To do without a rate, give
// it no values and cells of 0. It is then 0, except that tag_survival and tag_retention are 1.
functions {
  #include plain/functions/movement.stanfunctions
  #include plain/functions/instantaneous_rates.stanfunctions
}
data {
  int<lower=1> n_regions;
  int<lower=1> n_times; // steps
  int<lower=1> n_kinds; // the cohorts, and then the kinds with transmitters
  vector<lower=0>[n_times] step_length; // in the rates' unit of time
  array[n_times] vector<lower=0>[n_regions] effort; // in the whole step; unused without catchability
  
  int<lower=0, upper=n_kinds> n_cohorts;
  array[n_cohorts] int<lower=1, upper=n_times> release_time;
  array[n_cohorts] int<lower=1, upper=n_times> last_time; // the last step in which tags could come back
  array[n_cohorts] int<lower=1, upper=n_regions> release_region;
  array[n_cohorts] int<lower=1, upper=2> tags_at_release; // on each fish
  array[n_cohorts] int<lower=0> released;
  
  int<lower=0> n_recoveries; // rows of the table of recoveries
  array[n_recoveries] int<lower=1, upper=n_cohorts> recovery_cohort;
  array[n_recoveries] int<lower=1, upper=n_times> recovery_time;
  array[n_recoveries] int<lower=1, upper=n_regions> recovery_region;
  array[n_recoveries] int<lower=0, upper=2> recovery_fate; // 1 harvested, 2 released, 0 never recorded
  array[n_recoveries] int<lower=1, upper=2> tags_returned; // on each fish
  array[n_recoveries] int<lower=1> recovered;
  
  // Step t lies between searches t and t + 1. A code is the region in which the fish was found alive;
  // n_regions + 1 if found dead; 0 if not found; -1 before its release, and once it is not followed.
  // With the optional reports_harvest, n_regions + 2 is a harvest that was reported.
  int<lower=0> n_histories;
  array[n_histories, n_times + 1] int<lower=-1, upper=n_regions + 2> history;
  array[n_histories] int<lower=n_cohorts + 1, upper=n_kinds> history_kind;
  array[n_histories] int<lower=1> history_count; // fish with that history
  int<lower=0, upper=1> carcass_stays; // 1: one that is missed can be found later
  
  // Instantaneous rates, per unit of time. A prior is a median, and an sd of the log.
  int<lower=0> n_natural_mortality; // M
  vector[n_natural_mortality] fixed_natural_mortality;
  matrix<lower=0>[n_natural_mortality, 2] natural_mortality_prior;
  array[n_kinds, n_times, n_regions] int<lower=0, upper=n_natural_mortality> natural_mortality_cell;
  
  int<lower=0> n_fishing_mortality; // F, from harvest
  vector[n_fishing_mortality] fixed_fishing_mortality;
  matrix<lower=0>[n_fishing_mortality, 2] fishing_mortality_prior;
  array[n_kinds, n_times, n_regions] int<lower=0, upper=n_fishing_mortality> fishing_mortality_cell;
  
  int<lower=0> n_catchability; // adds catchability * effort to F
  vector[n_catchability] fixed_catchability;
  matrix<lower=0>[n_catchability, 2] catchability_prior;
  array[n_kinds, n_times, n_regions] int<lower=0, upper=n_catchability> catchability_cell;
  
  int<lower=0> n_release_rate; // R: caught, and let go without the tag
  vector[n_release_rate] fixed_release_rate;
  matrix<lower=0>[n_release_rate, 2] release_rate_prior;
  array[n_kinds, n_times, n_regions] int<lower=0, upper=n_release_rate> release_rate_cell;
  
  int<lower=0> n_shedding; // of each tag
  vector[n_shedding] fixed_shedding;
  matrix<lower=0>[n_shedding, 2] shedding_prior;
  array[n_kinds, n_times, n_regions] int<lower=0, upper=n_shedding> shedding_cell;
  
  int<lower=0> n_movement_rate; // in continuous time; cells by destination, then origin
  vector[n_movement_rate] fixed_movement_rate;
  matrix<lower=0>[n_movement_rate, 2] movement_rate_prior;
  array[n_kinds, n_times, n_regions, n_regions] int<lower=0, upper=n_movement_rate> movement_rate_cell;
  
  // Probabilities. A prior is the two shapes of a Beta distribution.
  int<lower=0> n_hooking_mortality; // that a released fish dies
  vector<upper=1>[n_hooking_mortality] fixed_hooking_mortality;
  matrix<lower=0>[n_hooking_mortality, 2] hooking_mortality_prior;
  array[n_kinds, n_times, n_regions] int<lower=0, upper=n_hooking_mortality> hooking_mortality_cell;
  
  int<lower=0> n_reporting; // of a harvested fish, of a released one
  vector<upper=1>[n_reporting] fixed_reporting;
  matrix<lower=0>[n_reporting, 2] reporting_prior;
  array[n_kinds, n_times, 2, n_regions] int<lower=0, upper=n_reporting> reporting_cell;
  
  int<lower=0> n_detection; // of a live fish, of a carcass, as the step ends
  vector<upper=1>[n_detection] fixed_detection;
  matrix<lower=0>[n_detection, 2] detection_prior;
  array[n_kinds, n_times, 2, n_regions] int<lower=0, upper=n_detection> detection_cell;
  
  int<lower=0> n_tag_survival; // of the fish, at release
  vector<upper=1>[n_tag_survival] fixed_tag_survival;
  matrix<lower=0>[n_tag_survival, 2] tag_survival_prior;
  array[n_kinds] int<lower=0, upper=n_tag_survival> tag_survival_cell;
  
  int<lower=0> n_tag_retention; // of each tag, at release
  vector<upper=1>[n_tag_retention] fixed_tag_retention;
  matrix<lower=0>[n_tag_retention, 2] tag_retention_prior;
  array[n_kinds] int<lower=0, upper=n_tag_retention> tag_retention_cell;
  
  int<lower=1, upper=3> movement_timing; // 1 after each step's mortality, 2 before it, 3 continuous
  int<lower=0> n_movement; // matrices of moves per step, for timing 1 and 2; 0 if fish stay
  array[n_movement] matrix<lower=0>[n_regions, n_regions] movement_prior; // Dirichlet; 0 forbids a move
  array[n_kinds, n_times] int<lower=0, upper=n_movement> movement_cell;
  real<lower=1> overdispersion; // divides the log-likelihood; 1 for none
}
transformed data {
  array[6] int shared_level = rep_array(0, 6); // optional: a switch for each instantaneous rate
  int n_dates = 1; // optional: dates of release in each cohort's first step
  array[n_cohorts, n_dates] real time_left = rep_array(1.0, n_cohorts, n_dates); // optional: share of that step
  array[n_cohorts, n_dates] real date_share = rep_array(1.0, n_cohorts, n_dates); // optional: of the cohort
  vector[n_cohorts] last_share = rep_vector(1, n_cohorts); // optional: of its last step, that is recorded
  array[n_kinds] int reports_harvest = rep_array(0, n_kinds); // optional: 1 if a kind's transmitters are reported
  
  int S = n_regions;
  int n_free_natural_mortality = n_estimated(fixed_natural_mortality);
  int n_free_fishing_mortality = n_estimated(fixed_fishing_mortality);
  int n_free_catchability = n_estimated(fixed_catchability);
  int n_free_release_rate = n_estimated(fixed_release_rate);
  int n_free_shedding = n_estimated(fixed_shedding);
  int n_free_movement_rate = n_estimated(fixed_movement_rate);
  int n_free_hooking_mortality = n_estimated(fixed_hooking_mortality);
  int n_free_reporting = n_estimated(fixed_reporting);
  int n_free_detection = n_estimated(fixed_detection);
  int n_free_tag_survival = n_estimated(fixed_tag_survival);
  int n_free_tag_retention = n_estimated(fixed_tag_retention);
  int n_free_movement = n_shares(movement_prior);
  matrix[n_free_movement, 2] movement_shapes = share_priors(movement_prior);
  
  array[n_cohorts] int<lower=0> never_recovered = released;
  for (i in 1 : n_recoveries) {
    int cohort = recovery_cohort[i];
    never_recovered[cohort] -= recovered[i];
    if (recovery_time[i] < release_time[cohort] || recovery_time[i] > last_time[cohort]
        || tags_returned[i] > tags_at_release[cohort]) {
      reject("Recovery ", i, " is outside its cohort's times, or has more tags than its cohort.");
    }
  }
  
  array[n_kinds, n_times * S] int fishing_at = cell_positions(fishing_mortality_cell);
  array[n_kinds, n_times * S] int catchability_at = cell_positions(catchability_cell);
  array[n_kinds, n_times * S] int release_at = cell_positions(release_rate_cell);
  array[n_kinds, n_times * S] int natural_at = cell_positions(natural_mortality_cell);
  array[n_kinds, n_times * S] int shedding_at = cell_positions(shedding_cell);
  array[n_kinds, n_times * S] int hooking_at = cell_positions(hooking_mortality_cell);
  array[n_kinds, n_times * S] int kept_at = cell_positions(reporting_cell[ : ,  : , 1]);
  array[n_kinds, n_times * S] int let_go_at = cell_positions(reporting_cell[ : ,  : , 2]);
  array[n_kinds, n_times, S * S] int moves_at;
  for (k in 1 : n_kinds) {
    moves_at[k] = cell_positions(movement_rate_cell[k]);
  }
  array[n_kinds] vector[n_times] recorded_length;
  array[n_kinds] matrix[n_times, S] duration;
  array[n_kinds] matrix[n_times, S] step_effort;
  for (k in 1 : n_kinds) {
    for (t in 1 : n_times) {
      real recorded = 1;
      if (k <= n_cohorts) {
        recorded = t == last_time[k] ? last_share[k] : 1;
      }
      recorded_length[k, t] = recorded * step_length[t];
      step_effort[k, t] = recorded * effort[t]';
    }
    duration[k] = rep_matrix(recorded_length[k], S);
  }
  array[n_cohorts + 1] int recovery_ends = group_ends(recovery_cohort, n_cohorts);
  array[n_recoveries] int recovery_rows = rows_by_group(recovery_cohort, recovery_ends);
  array[n_kinds + 1] int history_ends = group_ends(history_kind, n_kinds);
  array[n_histories] int history_rows = rows_by_group(history_kind, history_ends);
  int n_outcomes = n_recoveries + n_cohorts + n_histories;
  array[n_outcomes] int count = append_array(append_array(recovered, never_recovered),
                                             history_count);
}
parameters {
  vector<lower=0>[n_free_natural_mortality] free_natural_mortality;
  vector<lower=0>[n_free_fishing_mortality] free_fishing_mortality;
  vector<lower=0>[n_free_catchability] free_catchability;
  vector<lower=0>[n_free_release_rate] free_release_rate;
  vector<lower=0>[n_free_shedding] free_shedding;
  vector<lower=0>[n_free_movement_rate] free_movement_rate;
  vector<lower=0, upper=1>[n_free_hooking_mortality] free_hooking_mortality;
  vector<lower=0, upper=1>[n_free_reporting] free_reporting;
  vector<lower=0, upper=1>[n_free_detection] free_detection;
  vector<lower=0, upper=1>[n_free_tag_survival] free_tag_survival;
  vector<lower=0, upper=1>[n_free_tag_retention] free_tag_retention;
  vector<lower=0, upper=1>[n_free_movement] movement_share; // see n_shares
}
transformed parameters {
  vector[n_natural_mortality] natural_mortality = all_values(free_natural_mortality,
                                                             fixed_natural_mortality);
  vector[n_fishing_mortality] fishing_mortality = all_values(free_fishing_mortality,
                                                             fixed_fishing_mortality);
  vector[n_catchability] catchability = all_values(free_catchability, fixed_catchability);
  vector[n_release_rate] release_rate = all_values(free_release_rate, fixed_release_rate);
  vector[n_shedding] shedding = all_values(free_shedding, fixed_shedding);
  vector[n_movement_rate] movement_rate = all_values(free_movement_rate, fixed_movement_rate);
  vector[n_hooking_mortality] hooking_mortality = all_values(free_hooking_mortality,
                                                             fixed_hooking_mortality);
  vector[n_reporting] reporting = all_values(free_reporting, fixed_reporting);
  vector[n_detection] detection = all_values(free_detection, fixed_detection);
  vector[n_tag_survival] tag_survival = all_values(free_tag_survival, fixed_tag_survival);
  vector[n_tag_retention] tag_retention = all_values(free_tag_retention, fixed_tag_retention);
  array[n_movement] matrix[S, S] movement;
  vector[n_outcomes] log_probability; // of one fish: each recovery, each cohort's rest, each history
  if (n_movement > 0) {
    movement = movement_matrices(movement_share, movement_prior, S);
  }
  
  for (k in 1 : n_kinds) {
    // The hazards over each step, and the moves in it.
    matrix[n_times, S] harvest = duration[k] .* in_steps(fishing_mortality, fishing_at[k], S)
                                 + step_effort[k] .* in_steps(catchability, catchability_at[k], S);
    matrix[n_times, S] release = duration[k] .* in_steps(release_rate, release_at[k], S);
    matrix[n_times, S] natural = duration[k] .* in_steps(natural_mortality, natural_at[k], S);
    array[n_times] matrix[S, S] moves;
    if (movement_timing == 3) {
      moves = continuous_moves(movement_rate, moves_at[k], recorded_length[k], S);
    } else {
      moves = discrete_moves(movement, movement_cell[k], S);
    }
    
    if (k <= n_cohorts) {
      real survives = in_regions(tag_survival, {tag_survival_cell[k]}, 1)[1];
      real retained = in_regions(tag_retention, {tag_retention_cell[k]}, 1)[1];
      matrix[n_times, S] shed = duration[k] .* in_steps(shedding, shedding_at[k], S);
      array[2] matrix[n_times, S] at_risk; // with one tag, and with two
      at_risk = time_with_tags(release_region[k], release_time[k], last_time[k], time_left[k],
                               date_share[k], tags_at_release[k], retained,
                               harvest + release + natural, shed, moves, movement_timing);
      // The hazards of being reported: as harvested, and as released.
      matrix[n_times, S] kept = survives * harvest .* in_steps(reporting, kept_at[k], S);
      matrix[n_times, S] let_go = survives * release .* in_steps(reporting, let_go_at[k], S);
      log_probability[n_recoveries + k] = log1m(sum((at_risk[1] + at_risk[2]) .* (kept + let_go)));
      for (j in (recovery_ends[k] + 1) : recovery_ends[k + 1]) {
        int i = recovery_rows[j];
        int t = recovery_time[i];
        int r = recovery_region[i];
        real hazard = (recovery_fate[i] != 2) * kept[t, r] + (recovery_fate[i] != 1) * let_go[t, r];
        log_probability[i] = log(hazard * at_risk[tags_returned[i], t, r]);
      }
    } else {
      // A released fish keeps its transmitter, and leaves a carcass if it dies of the hook.
      matrix[n_times, S] death = natural + release .* in_steps(hooking_mortality, hooking_at[k], S);
      array[n_times] matrix[S, S] onward;
      array[n_times] matrix[S, S] dies;
      array[n_times] vector[S] reported;
      matrix[n_times, S] kept = reports_harvest[k] * harvest .* in_steps(reporting, kept_at[k], S);
      array[n_times] row_vector[S] finds_alive;
      array[n_times] row_vector[S] finds_dead;
      for (t in 1 : n_times) {
        matrix[S, 2 * S] next = one_step((harvest[t] + death[t])', moves[t], movement_timing);
        onward[t] = next[ : , 1 : S];
        dies[t] = diag_post_multiply(next[ : , S + 1 : 2 * S], death[t]);
        reported[t] = next[ : , S + 1 : 2 * S] * kept[t]';
        finds_alive[t] = in_regions(detection, detection_cell[k, t, 1], 0)';
        finds_dead[t] = in_regions(detection, detection_cell[k, t, 2], 0)';
      }
      for (j in (history_ends[k] + 1) : history_ends[k + 1]) {
        int i = history_rows[j];
        log_probability[n_recoveries + n_cohorts + i] = transmitter_log_lik(history[i], onward,
                                                                    dies, reported, finds_alive,
                                                                    finds_dead, carcass_stays);
      }
    }
  }
}
model {
  target += level_prior(natural_mortality, fixed_natural_mortality, natural_mortality_prior,
                        shared_level[1]);
  target += level_prior(fishing_mortality, fixed_fishing_mortality, fishing_mortality_prior,
                        shared_level[2]);
  target += level_prior(catchability, fixed_catchability, catchability_prior, shared_level[3]);
  target += level_prior(release_rate, fixed_release_rate, release_rate_prior, shared_level[4]);
  target += level_prior(shedding, fixed_shedding, shedding_prior, shared_level[5]);
  target += level_prior(movement_rate, fixed_movement_rate, movement_rate_prior, shared_level[6]);
  target += chance_prior(hooking_mortality, fixed_hooking_mortality, hooking_mortality_prior);
  target += chance_prior(reporting, fixed_reporting, reporting_prior);
  target += chance_prior(detection, fixed_detection, detection_prior);
  target += chance_prior(tag_survival, fixed_tag_survival, tag_survival_prior);
  target += chance_prior(tag_retention, fixed_tag_retention, tag_retention_prior);
  movement_share ~ beta(col(movement_shapes, 1), col(movement_shapes, 2)); // Dirichlet rows
  target += dot_product(to_vector(count), log_probability) / overdispersion;
}
generated quantities {
  vector[n_outcomes] log_lik = log_probability; // of one fish, for each outcome
  array[n_outcomes] int log_lik_count = count; // fish with that outcome
}

