// Fishing against natural mortality, from any mix of tag returns and telemetry.
// Hoenig et al. (1998), Pollock et al. (2004), Hightower et al. (2001), Jiang et al. (2007).
//
// A tagged fish meets competing hazards: harvest F, release without its tag R, natural death M,
// and the shedding s of each of the c tags that it is to keep. In one region, over one step,
//   Z = F + R + M + c s,   onward = exp(-Z),   exposure = (1 - exp(-Z)) / Z,
// and the probability of each fate is the exposure times its hazard. Among regions, onward and
// exposure are matrices. An event is a fate that somebody notices: a tag reported, or a
// transmitter found in a live fish or a carcass. The probability of an outcome is a weighted sum of
// events: "never noticed" is 1 less all of them, and "one tag of two" is twice the event
// with c = 1 less twice that with c = 2. Fleets compete: F and R are the sums of theirs.
// Each cohort is multinomial, or the count in each of its cells is Poisson or negative binomial.
//
// Words used below:
//   context  a distinct set of values of what one rate depends on
//   regime   a distinct step: a context for each hazard and region, a length, and c
//   dated    a regime that fish enter on their dates of release; a set of them differs in those alone
//   node     a distinct run of steps from a release or sighting; its parent lacks the last step
//   catch    a distinct way for a tag to be reported in one step: in one region, or in any
// Fish that share a past share its nodes, so the cost does not grow with their number.
functions {
  #include functions/priors.stanfunctions
  #include functions/rates.stanfunctions
  
  #include functions/products.stanfunctions
  
  #include functions/mortality.stanfunctions
  
  #include functions/movement.stanfunctions
  
  #include functions/counts.stanfunctions
  
  /**
   * The powers 0 to n - 1 of a square matrix, each as one column. n is 2^n_doublings.
   */
  matrix powers_of(matrix base, data int n_doublings, data int n) {
    int S = rows(base);
    matrix[S, S * n] powers = append_col(diag_matrix(rep_vector(1, S)),
                                         rep_matrix(0, S, S * (n - 1)));
    matrix[S, S] highest = base;
    int done = S;
    for (k in 1 : n_doublings) {
      matrix[S, done] lower_powers = powers[ : , 1 : done];
      powers[ : , done + 1 : 2 * done] = highest * lower_powers;
      highest = highest * highest;
      done *= 2;
    }
    return to_matrix(to_vector(powers), S * S, n);
  }
  
  /**
   * The forward pass over a tree of steps, a level at a time.
   *
   * @param onward For each regime, the probability of ending a step in each region, by origin
   * @param missed For each node and region, the probability that a fish there is not found
   * @param parent, step Positions for gathered_dot_products(): of each node's parent, and of its regime's matrix
   * @param level_end Nodes in the first 0, 1, ... levels
   * @return The probability of being at large and unseen in each region: for the S roots, and then after each node
   */
  vector forward_pass(vector onward, vector missed, data array[] int parent, data array[] int step,
                      data array[] int level_end, data int S) {
    int n_ends = size(level_end);
    vector[S * S + rows(missed)] fish;
    fish = append_row(to_vector(diag_matrix(rep_vector(1, S))), rep_vector(0, rows(missed)));
    for (k in 1 : (n_ends - 1)) {
      int a = level_end[k] * S;
      int b = level_end[k + 1] * S;
      vector[b - a] arrived;
      arrived = gathered_dot_products(fish, parent[a * S + 1 : b * S], onward,
                                      step[a * S + 1 : b * S], S);
      fish[S * S + a + 1 : S * S + b] = arrived .* missed[a + 1 : b];
    }
    return fish;
  }
  
  /**
   * The same pass where nobody searches and each level has one regime, so that it is one product.
   *
   * @param parent, regime Of each node
   * @return A column for each root and node
   */
  matrix forward_pass_by_regime(vector onward, data array[] int parent, data array[] int regime,
                                data array[] int level_end, data int S) {
    int n_ends = size(level_end);
    int n_nodes = size(parent);
    matrix[S, S + n_nodes] fish;
    fish = append_col(diag_matrix(rep_vector(1, S)), rep_matrix(0, S, n_nodes));
    for (k in 1 : (n_ends - 1)) {
      int a = level_end[k];
      int b = level_end[k + 1];
      int r = regime[b];
      matrix[S, S] by_destination = to_matrix(onward[(r - 1) * S * S + 1 : r * S * S], S, S);
      matrix[S, b - a] before = fish[ : , parent[a + 1 : b]];
      fish[ : , S + a + 1 : S + b] = by_destination * before;
    }
    return fish;
  }
}
data {
  int<lower=1> n_regions;
  int<lower=1, upper=3> movement_timing; // 1 after mortality, 2 before it, 3 in continuous time
  int<lower=0, upper=1> carcass_stays; // 1: a missed carcass can be found later
  
  // The effects of all rates, and then their random deviations, are the coefficients.
  int<lower=0> n_effects;
  vector<lower=0>[n_effects] effect_sd; // normal priors
  int<lower=0> n_random; // rates with a random effect
  array[n_random] vector[3] sd_prior; // see random_sd
  int<lower=0> n_deviations;
  array[n_deviations] int<lower=1, upper=n_random> deviation_owner;
  
  // All hazards, per unit of time. A slot is 1 if fixed, or 1 + k for the k-th baseline.
  int<lower=0> n_hazards;
  matrix<lower=0>[n_hazards, 2] hazard_prior; // median, and sd of the log
  int<lower=1> n_hazard_contexts;
  array[n_hazard_contexts] int<lower=1, upper=n_hazards + 1> hazard_slots;
  vector<lower=0>[n_hazard_contexts] hazard_fixed; // 0 if free
  matrix[n_hazard_contexts, n_effects + n_deviations] hazard_design;
  
  // All probabilities, likewise.
  int<lower=0> n_chances;
  matrix<lower=0>[n_chances, 2] chance_prior; // Beta shapes
  int<lower=1> n_chance_contexts;
  array[n_chance_contexts] int<lower=1, upper=n_chances + 1> chance_slots;
  vector<lower=0, upper=1>[n_chance_contexts] chance_fixed;
  matrix[n_chance_contexts, n_effects + n_deviations] chance_design;
  
  // Movement per step, as shares() takes it. In continuous time it is among the hazards.
  int<lower=0> n_movement;
  int<lower=1> n_movement_contexts;
  array[n_movement_contexts * n_regions] int<lower=1, upper=n_movement + 2> movement_slots;
  matrix<lower=0, upper=1>[n_movement_contexts, n_regions] movement_fixed;
  int<lower=0> n_movement_prior_cells;
  array[n_movement_prior_cells] int<lower=1> movement_prior_cell;
  vector<lower=0>[n_movement_prior_cells] movement_prior; // Dirichlet concentrations
  int<lower=0> n_movement_terms;
  matrix[n_movement_contexts, n_movement_terms] movement_design;
  array[n_movement_terms * n_regions] int<lower=1> movement_effect_slots;
  int<lower=1, upper=n_movement_contexts> n_movement_reported;
  
  // Each *_at is a position in the table of rates: 0, 1, hazards, probabilities, shares by column.
  // These are for each region of each regime.
  int<lower=1> n_fleets;
  int<lower=1> n_regimes;
  array[n_fleets * n_regimes * n_regions] int<lower=1> fishing_at; // fleet by fleet
  array[n_fleets * n_regimes * n_regions] int<lower=1> release_at;
  array[n_regimes * n_regions] int<lower=1> ending_at; // that a release ends a tag: 1, or hooking
  array[n_regimes * n_regions] int<lower=1> natural_at;
  array[n_regimes * n_regions] int<lower=1> shedding_at;
  array[n_regimes * n_regions * n_regions] int<lower=1> movement_at; // to each destination
  vector<lower=0>[n_regimes * n_regions] duration; // units of time
  vector<lower=0>[n_fleets * n_regimes * n_regions] effort; // the duration, if there are no effort data
  vector<lower=0, upper=2>[n_regimes * n_regions] tags_kept; // c; 0 for a transmitter
  
  // The last regimes are dated. A step has n_starts - 1 equal parts; n_starts is a power of 2.
  int<lower=0, upper=n_regimes> n_dated;
  int<lower=2> n_starts;
  matrix<lower=0, upper=1>[n_dated, n_starts] time_left; // shares of fish with 0, 1, ... parts left
  int<lower=0> n_sets;
  array[n_sets + 1] int<lower=0, upper=n_dated> set_end;
  
  // Nodes, level by level. Parents 1 to n_regions are the roots: a fish known to be there.
  int<lower=1> n_nodes;
  int<lower=1> n_levels;
  array[n_levels + 1] int<lower=0, upper=n_nodes> level_end;
  array[n_nodes] int<lower=1> node_parent;
  array[n_nodes] int<lower=1, upper=n_regimes> node_regime;
  int<lower=0, upper=1> levels_by_regime; // 1: the nodes of each level have one regime
  int<lower=0, upper=1 - levels_by_regime> has_transmitters;
  // In the search that ends each node, by region.
  array[has_transmitters * n_nodes * n_regions] int<lower=1> live_detection_at;
  array[has_transmitters * n_nodes * n_regions] int<lower=1> dead_detection_at;
  
  int<lower=0> n_catches;
  array[n_catches] int<lower=1, upper=n_regimes> catch_regime;
  array[n_catches] int<lower=1, upper=2> catch_fate; // harvested, released
  array[n_catches] int<lower=1, upper=n_fleets> catch_fleet;
  array[n_catches * n_regions] int<lower=1> reporting_at; // that of 0 where a region does not count
  
  // Events: first the returns of tags, and then the sightings of transmitters.
  int<lower=1> n_events;
  int<lower=0, upper=n_events> n_returns;
  array[n_returns] int<lower=1> return_parent; // the fish at the start of the step
  array[n_returns] int<lower=1, upper=n_catches> return_catch;
  array[n_returns] int<lower=1> tag_survival_at;
  array[n_returns] int<lower=1> first_tag_at; // retention at once
  array[n_returns] int<lower=1> second_tag_at;
  array[n_events - n_returns] int<lower=1> event_fate; // alive and then dead, by node and region
  array[n_events - n_returns] int<lower=1> noticed_at; // detection
  
  // Outcomes in which something was noticed, and then the rest. Each has a run of events and
  // their weights, filled up to one width with weights of 0.
  int<lower=0> n_noticed;
  int<lower=1> noticed_width;
  array[n_noticed * noticed_width] int<lower=1, upper=n_events> noticed_event;
  vector[n_noticed * noticed_width] noticed_weight;
  int<lower=0> n_unnoticed;
  int<lower=1> unnoticed_width;
  array[n_unnoticed * unnoticed_width] int<lower=1, upper=n_events> unnoticed_event;
  vector[n_unnoticed * unnoticed_width] unnoticed_weight;
  vector<lower=0>[n_noticed + n_unnoticed] n_fish;
  
  // Unless cohorts are multinomial, the outcomes are the cells that can hold a recovery.
  int<lower=1, upper=3> family; // multinomial, Poisson, negative binomial
  vector<lower=0>[family == 1 ? 0 : n_noticed] n_released; // in each cell's cohort
  int<lower=0, upper=1> n_dispersions; // 1: estimated, with log(dispersion) ~ normal(1, 2)
  real<lower=0> fixed_dispersion;
  int<lower=0, upper=1> use_prior; // 0: the target is the log-likelihood
}
transformed data {
  real overdispersion = 1; // optional: divides the log-likelihood
  int n_shared = 0; // optional: hazards whose cells vary around one level
  array[n_shared, 2] int shared_span = rep_array(1, n_shared, 2); // optional: first and last cell
  
  int S = n_regions;
  int area = S * S;
  int n_outcomes = n_noticed + n_unnoticed;
  int n_places = n_regimes * S;
  int n_coefficients = n_effects + n_deviations;
  int n_rates = 2 + n_hazard_contexts + n_chance_contexts + n_movement_contexts * S;
  vector[n_hazard_contexts] hazard_free = fmin(to_vector(hazard_slots) - 1, 1);
  
  // For each element of the regimes' matrices: its origin, its destination, and whether they agree.
  array[n_regimes] int regimes = linspaced_int_array(n_regimes, 1, n_regimes);
  array[n_places * S] int origin = positions(regimes, S, pattern(S, 0, 1, 0)[1 : area]);
  array[n_places * S] int destination = repeated_positions(regimes, S);
  vector[n_places * S] is_staying = 1 - fmin(abs(to_vector(origin) - to_vector(destination)), 1);
  
  // For each dated regime, as a column: the shares of its fish that start, and that are at large, in each part.
  int n_whole = n_regimes - n_dated;
  int n_parts = n_starts - 1;
  int n_doublings = 0;
  while (2 ^ n_doublings < n_starts) {
    n_doublings += 1;
  }
  row_vector[n_starts] parts_left = linspaced_row_vector(n_starts, 0, n_parts);
  matrix[n_starts, n_dated] entering = time_left';
  matrix[n_starts, n_dated] exposed_to = entering;
  for (d in 1 : n_dated) {
    exposed_to[ : , d] = append_row(reverse(cumulative_sum(reverse(entering[2 : n_starts, d]))), 0);
  }
  exposed_to /= n_parts;
  
  // The terms of the counts' log probabilities that hold no parameter.
  int n_counts = rows(n_released);
  vector[n_counts] counts = head(n_fish, n_counts);
  array[n_counts] int ranks = ranks_of_filled(counts);
  array[max(append_array(ranks, {1})) - 1] int filled = possible_cells(ranks);
  vector[n_counts] constant = count_constants(counts, 0) + counts .* log(n_released);
  
  // What each node reads of its parent and of its regime, unless whole levels are multiplied.
  int n_gathered = levels_by_regime ? 0 : n_nodes;
  int n_searched = has_transmitters ? n_nodes : 0;
  array[n_gathered * area] int parent_row = repeated_positions(head(node_parent, n_gathered), S);
  array[n_gathered * area] int regime_columns = column_positions(head(node_regime, n_gathered), S);
  array[n_searched * S] int parent_place = vector_positions(head(node_parent, n_searched), S);
  array[n_searched * S] int regime_place = vector_positions(head(node_regime, n_searched), S);
  
  // What each catch reads of its regime's exposure, and of its hazards of harvest and then release.
  array[n_fleets * n_places] int of_every_fleet = positions(rep_array(
                                                            1, n_fleets), 0,
                                                            linspaced_int_array(
                                                            n_places, 1, n_places));
  array[n_catches] int catches;
  array[n_catches] int catch_hazards;
  for (k in 1 : n_catches) {
    catches[k] = k;
    catch_hazards[k] = ((catch_fate[k] - 1) * n_fleets + catch_fleet[k] - 1) * n_regimes
                       + catch_regime[k];
  }
  array[n_catches * S] int catch_place = vector_positions(catch_hazards, S);
  array[n_catches * area] int catch_rows = row_positions(catch_regime, S);
  array[n_catches * area] int catch_column = repeated_positions(catches, S);
}
parameters {
  vector[n_hazards] hazard_log;
  vector[n_chances] chance_logit;
  vector[n_movement] movement_logit;
  vector[n_effects] effect; // per unit of the design's columns
  vector[n_deviations] standard;
  vector[n_random] raw_sd;
  vector[n_dispersions] log_dispersion;
}
transformed parameters {
  matrix[n_movement_reported, S] movement;
  vector[n_outcomes] log_probability; // of one fish, one gap between sightings, or one count
  real log_prior = lognormal_log_prior(hazard_log, hazard_prior)
                   + beta_log_prior(chance_logit, chance_prior);
  log_prior += normal_log_prior(log_dispersion - 1, 2);
  for (k in 1 : n_shared) {
    int first = shared_span[k, 1];
    int last = shared_span[k, 2];
    vector[last - first + 1] offsets = hazard_log[first : last]
                                       - log(hazard_prior[first : last, 1]);
    log_prior += shared_normal_log_prior(offsets, hazard_prior[first, 2]);
    log_prior -= lognormal_log_prior(hazard_log[first : last], hazard_prior[first : last]);
  }
  {
    vector[n_coefficients] coefficients;
    if (n_effects > 0) {
      coefficients[1 : n_effects] = effect;
      log_prior += normal_log_prior(effect ./ effect_sd, 1);
    }
    if (n_random > 0) {
      vector[n_random] sds;
      for (k in 1 : n_random) {
        sds[k] = random_sd(raw_sd[k], sd_prior[k]);
        log_prior += random_sd_log_prior(raw_sd[k], sd_prior[k]);
      }
      coefficients[n_effects + 1 : n_coefficients] = sds[deviation_owner] .* standard;
      log_prior += normal_log_prior(standard, 1);
    }
    
    // The rates in every context.
    vector[n_hazard_contexts] hazards;
    hazards = linear_predictor(hazard_log, hazard_slots, hazard_design, coefficients);
    hazards = hazard_fixed + hazard_free .* exp(hazard_free .* hazards);
    vector[n_chance_contexts] chances;
    chances = probabilities(chance_logit, chance_slots, chance_fixed, chance_design, coefficients);
    matrix[n_movement_contexts, S] rows_of_moves;
    rows_of_moves = shares(movement_logit, movement_slots, movement_fixed, movement_design,
                           coefficients, movement_effect_slots);
    movement = rows_of_moves[1 : n_movement_reported];
    log_prior += dirichlet_log_prior(rows_of_moves, movement_prior_cell, movement_prior);
    vector[n_rates] rate;
    rate = append_row(append_row([0, 1]', hazards), append_row(chances, to_vector(rows_of_moves)));
    
    // One step of every regime.
    vector[n_fleets * n_places] harvest_by_fleet = bounded(effort .* rate[fishing_at]);
    vector[n_places] ending = duration .* rate[ending_at];
    vector[n_fleets * n_places] release_by_fleet = bounded(ending[of_every_fleet]
                                                           .* rate[release_at]);
    vector[n_places] harvest = to_matrix(harvest_by_fleet, n_places, n_fleets)
                               * rep_vector(1, n_fleets);
    vector[n_places] release = to_matrix(release_by_fleet, n_places, n_fleets)
                               * rep_vector(1, n_fleets);
    vector[n_places] natural = bounded(duration .* rate[natural_at]);
    vector[n_places] shedding = bounded((duration .* tags_kept) .* rate[shedding_at]);
    vector[n_places] loss = harvest + release + natural + shedding + 1e-30; // keeps 0 / 0 away
    vector[n_places * S] moves = bounded(rate[movement_at]);
    vector[n_places * S] onward;
    vector[n_places * S] exposure;
    if (movement_timing == 3) {
      for (r in 1 : n_whole) {
        matrix[S, S] leaving = to_matrix(moves[(r - 1) * area + 1 : r * area], S, S)';
        leaving = duration[r * S] * leaving;
        vector[S] lost = loss[(r - 1) * S + 1 : r * S];
        matrix[2 * S, S] by_column = continuous_step(leaving, lost)';
        onward[(r - 1) * area + 1 : r * area] = to_vector(by_column[1 : S]);
        exposure[(r - 1) * area + 1 : r * area] = to_vector(by_column[S + 1 : 2 * S]);
      }
      for (k in 1 : n_sets) {
        int a = set_end[k];
        int b = set_end[k + 1];
        int r = n_whole + b;
        matrix[S, S] leaving = to_matrix(moves[(r - 1) * area + 1 : r * area], S, S)';
        leaving = duration[r * S] / n_parts * leaving;
        vector[S] lost = loss[(r - 1) * S + 1 : r * S] / n_parts;
        matrix[2 * S, S] one_part = continuous_step(leaving, lost)';
        matrix[S, S] part_onward = one_part[1 : S];
        matrix[S, S] part_exposure = one_part[S + 1 : 2 * S];
        matrix[area, n_starts] after_parts = powers_of(part_onward, n_doublings, n_starts);
        vector[area * (b - a)] present = to_vector(after_parts * exposed_to[ : , a + 1 : b]);
        onward[(n_whole + a) * area + 1 : r * area] = to_vector(after_parts
                                                                * entering[ : , 
                                                                a + 1 : b]);
        exposure[(n_whole + a) * area + 1 : r * area] = to_vector(part_exposure
                                                                  * to_matrix(
                                                                  present, S, 
                                                                  S * (b - a)));
      }
    } else {
      vector[n_places] survives = exp(-loss);
      vector[n_places] exposed = time_at_risk(loss);
      for (k in 1 : n_sets) {
        int a = set_end[k];
        int b = set_end[k + 1];
        int r = n_whole + b;
        vector[S] lost = loss[(r - 1) * S + 1 : r * S] / n_parts;
        matrix[S, n_starts] after_parts = exp(to_matrix(-lost, S, 1)
                                              * to_matrix(parts_left, 1, n_starts));
        matrix[S, b - a] present = after_parts * exposed_to[ : , a + 1 : b];
        survives[(n_whole + a) * S + 1 : r * S] = to_vector(after_parts * entering[ : , a + 1 : b]);
        exposed[(n_whole + a) * S + 1 : r * S] = to_vector(diag_pre_multiply(
                                                           time_at_risk(
                                                           lost), present));
      }
      if (movement_timing == 1) {
        onward = survives[origin] .* moves;
        exposure = exposed[origin] .* is_staying;
      } else {
        onward = moves .* survives[destination];
        exposure = moves .* exposed[destination];
      }
    }
    
    // The fish at large after every node, and the transmitters that are found in its last step.
    vector[n_events] events;
    matrix[S, S + n_nodes] at_large;
    if (levels_by_regime) {
      at_large = forward_pass_by_regime(onward, node_parent, node_regime, level_end, S);
    } else {
      vector[n_nodes * S] missed;
      missed = has_transmitters ? 1 - rate[live_detection_at] : rep_vector(1, n_nodes * S);
      vector[area + n_nodes * S] fish;
      fish = forward_pass(onward, missed, parent_row, regime_columns, level_end, S);
      at_large = to_matrix(fish, S, S + n_nodes);
      if (n_events > n_returns) {
        vector[n_nodes * S] alive;
        alive = gathered_dot_products(fish, parent_row, onward, regime_columns, S);
        vector[n_nodes * S] at_risk;
        at_risk = gathered_dot_products(fish, parent_row, exposure, regime_columns, S);
        vector[n_places] dying = natural + release;
        vector[n_nodes * S] dead = at_risk .* dying[regime_place];
        if (carcass_stays) {
          vector[n_nodes * S] overlooked = 1 - rate[dead_detection_at];
          dead = carcasses_present(dead, overlooked, parent_place, level_end, S);
        }
        events[n_returns + 1 : n_events] = append_row(alive, dead)[event_fate] .* rate[noticed_at];
      }
    }
    
    // The tags that come back.
    if (n_returns > 0) {
      vector[n_catches * S] reported;
      reported = append_row(harvest_by_fleet, release_by_fleet)[catch_place] .* rate[reporting_at];
      vector[n_catches * S] by_origin;
      by_origin = gathered_dot_products(exposure, catch_rows, reported, catch_column, S);
      matrix[S, n_catches] caught = to_matrix(by_origin, S, n_catches);
      vector[n_returns] returned;
      returned = columns_dot_product(at_large[ : , return_parent], caught[ : , return_catch])';
      returned = returned .* rate[tag_survival_at];
      events[1 : n_returns] = returned .* rate[first_tag_at] .* rate[second_tag_at];
    }
    
    if (n_noticed > 0) {
      vector[n_noticed] some = sparse_product(events, noticed_event, noticed_weight, noticed_width);
      some = abs(some) + 1e-300; // rounding can leave it under 0
      if (family == 1) {
        log_probability[1 : n_noticed] = log(some);
      } else {
        vector[n_counts] expected = n_released .* some;
        vector[n_counts] of_count = constant + counts .* log(some);
        if (family == 2) {
          log_probability = of_count - expected;
        } else {
          // Bounded, since past that the errors of lgamma would pass for a better fit.
          vector[1] k = bounded(head(append_row(exp(log_dispersion), fixed_dispersion), 1));
          log_probability = of_count + dispersion_terms(counts, expected, k[1], filled, ranks);
        }
      }
    }
    if (n_unnoticed > 0) {
      vector[n_unnoticed] none;
      none = 1 + sparse_product(events, unnoticed_event, unnoticed_weight, unnoticed_width);
      log_probability[n_noticed + 1 : n_outcomes] = log(abs(none) + 1e-300);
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

