// Arnason-Schwarz multistate capture-recapture model, conditional on release.
// Arnason (1973), Researches on Population Ecology 15:1-8; as used by Bishop &
// Bernard (2021), Movement Ecology.
//
// In each step an animal survives in its state, moves, and may be detected:
//   seen[s, t]   = survival[s]^length * movement[s, t] * detection[t]
//   missed[s, t] = survival[s]^length * movement[s, t] * (1 - detection[t]),
// and death is a last state that is always missed. The forward algorithm sums
// over hidden states. A detection fixes the state, so a history is a product of
// gaps, each from one sighting to the next or to the end of the tag's life:
//   (missed[first step] * missed[...] * ... * seen[last step])[from, to].
// Each distinct gap is computed once and weighted by its count.
//
// Words used below:
//   context  a distinct set of values of what one rate depends on
//   regime   a distinct step: a context for each rate and state
//   hidden   the states in which an animal can be missed, then death
//   stretch  a product of missed[hidden, hidden] over some steps
//   entry    a row missed[from, hidden] of a regime
//   exit     a column seen[hidden, to] of a regime; to = n_states + 1 is "not seen"
//   head     an entry times a stretch;  tail  a stretch times an exit
// A gap is a head times a tail. Gaps share heads, tails and stretches, so the
// cost hardly grows with the number of animals.
functions {
  #include functions/priors.stanfunctions
  #include functions/rates.stanfunctions
  
  #include functions/products.stanfunctions
  
  #include functions/gaps.stanfunctions
}
data {
  int<lower=1> n_states; // living states
  int<lower=1> n_hidden;
  array[n_hidden] int<lower=1, upper=n_states + 1> hidden; // the last is death
  
  // Survival per unit of time. A slot is 1 if fixed, or 1 + k for the k-th logit.
  int<lower=0> n_survival; // logits
  matrix<lower=0>[n_survival, 2] survival_prior; // Beta shapes
  int<lower=1> n_survival_contexts;
  array[n_survival_contexts] int<lower=1, upper=n_survival + 1> survival_slots;
  vector<lower=0, upper=1>[n_survival_contexts] survival_fixed; // 0 if free
  vector<lower=0>[n_survival_contexts] interval_length; // units of time
  int<lower=0> n_survival_terms;
  matrix[n_survival_contexts, n_survival_terms] survival_design;
  
  // Detection at the end of a step, likewise.
  int<lower=0> n_detection;
  matrix<lower=0>[n_detection, 2] detection_prior;
  int<lower=1> n_detection_contexts;
  array[n_detection_contexts] int<lower=1, upper=n_detection + 1> detection_slots;
  vector<lower=0, upper=1>[n_detection_contexts] detection_fixed;
  int<lower=0> n_detection_terms;
  matrix[n_detection_contexts, n_detection_terms] detection_design;
  
  // Movement per step: a row for each context. A slot is 1 if the move is fixed
  // or forbidden, 2 if it is its row's reference, or 2 + k for the k-th logit.
  int<lower=0> n_movement;
  int<lower=1> n_movement_contexts;
  array[n_movement_contexts * n_states] int<lower=1, upper=n_movement + 2> movement_slots; // by column
  matrix<lower=0, upper=1>[n_movement_contexts, n_states] movement_fixed;
  int<lower=0> n_prior_cells;
  array[n_prior_cells] int<lower=1> prior_cell; // positions in the rows, by column
  vector<lower=0>[n_prior_cells] movement_prior; // Dirichlet concentrations
  int<lower=0> n_movement_terms; // a term for each origin
  matrix[n_movement_contexts, n_movement_terms] movement_design;
  int<lower=0> n_movement_effects;
  array[n_movement_terms * n_states] int<lower=1> effect_slots; // by column: 1 none, or 1 + k
  int<lower=1, upper=n_movement_contexts> n_reported; // the first rows, which have no effects
  
  vector<lower=0>[3] effect_sd; // normal priors: survival, detection, movement
  
  // The contexts of each regime: element (regime - 1) * n_states + state.
  int<lower=1> n_regimes;
  array[n_regimes * n_states] int<lower=1, upper=n_survival_contexts> survival_context;
  array[n_regimes * n_states] int<lower=1, upper=n_detection_contexts> detection_context;
  array[n_regimes * n_states] int<lower=1, upper=n_movement_contexts> movement_context;
  
  // Stretch 1 is the identity, and stretch 1 + r one step of regime r. Each later
  // one is a product of two from earlier rounds.
  int<lower=0> n_products;
  array[n_products] int<lower=1> left_stretch;
  array[n_products] int<lower=1> right_stretch;
  int<lower=0> n_rounds;
  array[n_rounds + 1] int<lower=0> round_end; // products done after 0, 1, ... rounds
  
  // Entry (r - 1) * n_states + from and exit (r - 1) * (n_states + 1) + to are of
  // regime r. Heads are numbered after the entries, and tails after the exits.
  int<lower=0> n_heads;
  array[n_heads] int<lower=1> head_entry;
  array[n_heads] int<lower=1> head_stretch;
  int<lower=0> n_tails;
  array[n_tails] int<lower=1> tail_stretch;
  array[n_tails] int<lower=1> tail_exit;
  
  // Gaps of one step.
  int<lower=0> n_short;
  array[n_short] int<lower=1> short_entry;
  array[n_short] int<lower=1, upper=n_states + 1> short_to;
  // Ordinary gaps.
  int<lower=0> n_gaps;
  array[n_gaps] int<lower=1> gap_head;
  array[n_gaps] int<lower=1> gap_tail;
  // Gaps so long that they could underflow, cut into stretches and rescaled after
  // each. States that cannot lead to the gap's end are masked out, lest they swamp it.
  int<lower=0> n_long;
  int<lower=0> n_pieces;
  array[n_long] int<lower=1> long_entry;
  array[n_pieces * n_long] int<lower=1> long_stretch; // first pieces first
  vector<lower=0, upper=1>[n_pieces * n_long * n_hidden] long_mask;
  array[n_long] int<lower=1> long_exit;
  
  // Times each gap was seen. Where a covariate is interpolated these are weights, of either sign.
  vector[n_short + n_gaps + n_long] gap_count;
  int<lower=0, upper=1> use_prior; // 0: the target is the log-likelihood
}
transformed data {
  real overdispersion = 1; // optional: divides the log-likelihood
  int n_survival_deviations = 0; // optional: the last columns of its design are random
  vector[3] survival_sd_prior = [1, 0, 0]'; // optional: see random_sd
  int n_detection_deviations = 0; // optional: the last columns of its design are random
  vector[3] detection_sd_prior = [1, 0, 0]'; // optional: see random_sd
  int n_movement_deviations = 0; // optional: the last columns of its design are random
  vector[3] movement_sd_prior = [1, 0, 0]'; // optional: see random_sd
  int n_line_logits = 0; // optional: for telemetry with direction
  int n_line_slots = 0; // optional: the size of missed, if there are line logits
  array[n_line_slots] int line_slots = rep_array(1, n_line_slots); // optional: see line_probabilities
  
  row_vector[2] line_prior = [1, 4]; // Beta shapes: most fish are heard on the right line
  int S = n_states;
  int H = n_hidden;
  int area = H * H;
  int n_entries = n_regimes * S;
  int n_exits = n_regimes * (S + 1);
  
  // Where things stand in the table of steps.
  int table_size = constant_at(1, n_entries, S);
  array[n_entries * S] int arrival_context = arrival_contexts(detection_context, S);
  array[n_entries * H] int entry_at = entry_positions(n_regimes, S, hidden);
  array[n_exits * H] int exit_at = exit_positions(n_regimes, S, hidden);
  array[(1 + n_regimes) * area] int stretch_at = stretch_positions(n_regimes, S, hidden);
  array[n_short] int short_at = short_positions(short_entry, short_to, n_regimes, S);
  
  // The elements that each product reads, on its left and on its right.
  array[n_products * area * H] int product_l = left_positions(left_stretch, H);
  array[n_products * area * H] int product_r = right_positions(right_stretch, H);
  array[n_heads * area] int head_l = repeated_positions(head_entry, H);
  array[n_heads * area] int head_r = column_positions(head_stretch, H);
  array[n_tails * area] int tail_l = row_positions(tail_stretch, H);
  array[n_tails * area] int tail_r = repeated_positions(tail_exit, H);
  array[n_gaps * H] int gap_l = vector_positions(gap_head, H);
  array[n_gaps * H] int gap_r = vector_positions(gap_tail, H);
  array[n_long * area] int long_l = repeated_positions(one_to(n_long), H);
  array[n_pieces * n_long * area] int long_r = column_positions(long_stretch, H);
  array[n_long * H] int long_first = vector_positions(long_entry, H);
  array[n_long * H] int long_last = vector_positions(long_exit, H);
}
parameters {
  vector[n_survival] survival_logit;
  vector[n_detection] detection_logit;
  vector[n_movement] movement_logit;
  vector[n_survival_terms - n_survival_deviations] survival_effect; // per unit of the design's columns
  vector[n_detection_terms - n_detection_deviations] detection_effect;
  vector[n_movement_effects] movement_effect;
  vector[n_survival_deviations] survival_standard;
  vector[n_survival_deviations > 0] survival_raw_sd;
  vector[n_detection_deviations] detection_standard;
  vector[n_detection_deviations > 0] detection_raw_sd;
  vector[n_movement_deviations] movement_standard;
  vector[n_movement_deviations > 0] movement_raw_sd;
  vector[n_line_logits] line_logit;
}
transformed parameters {
  matrix[n_reported, S] movement;
  vector[n_short + n_gaps + n_long] log_probability; // of each gap
  real log_prior = 0;
  log_prior += probability_log_prior(survival_logit, survival_prior, survival_effect, effect_sd[1],
                                     survival_standard, survival_raw_sd, survival_sd_prior);
  log_prior += probability_log_prior(detection_logit, detection_prior, detection_effect,
                                     effect_sd[2], detection_standard, detection_raw_sd,
                                     detection_sd_prior);
  log_prior += coefficients_log_prior(movement_effect, effect_sd[3], movement_standard,
                                      movement_raw_sd, movement_sd_prior);
  {
    // The rates in every context.
    vector[n_survival_contexts] survives;
    survives = probability_per_interval(survival_logit, survival_slots, survival_fixed,
                                        survival_design, survival_effect, survival_standard,
                                        survival_raw_sd, survival_sd_prior, interval_length);
    vector[n_detection_contexts] detected;
    detected = probability_per_step(detection_logit, detection_slots, detection_fixed,
                                    detection_design, detection_effect, detection_standard,
                                    detection_raw_sd, detection_sd_prior);
    vector[n_movement_effects + n_movement_deviations] on_movement;
    on_movement = with_deviations(movement_effect, movement_standard, movement_raw_sd,
                                  movement_sd_prior);
    matrix[n_movement_contexts, S] moves;
    moves = shares(movement_logit, movement_slots, movement_fixed, movement_design, on_movement,
                   effect_slots);
    movement = moves[1 : n_reported];
    log_prior += dirichlet_log_prior(moves, prior_cell, movement_prior);
    
    // One step of every regime: survive, move, and be seen or missed.
    vector[n_entries] alive = survives[survival_context];
    matrix[n_entries, S] arrives = rep_matrix(alive, S) .* moves[movement_context];
    vector[n_entries * S] seen = to_vector(arrives) .* detected[arrival_context];
    vector[n_entries * (S + 1)] missed = append_row(to_vector(arrives) - seen, 1 - alive);
    if (n_line_slots > 0) {
      // A step to or from a gate also holds the probability of the line that heard the fish.
      vector[n_line_slots] heard = line_probabilities(line_logit)[line_slots];
      seen = seen .* heard[1 : n_entries * S];
      missed = missed .* heard;
      log_prior += beta_log_prior(line_logit, rep_matrix(line_prior, n_line_logits));
    }
    vector[table_size] steps = step_table(missed, seen, n_entries, S);
    vector[n_entries * H] entries = steps[entry_at];
    vector[n_exits * H] exits = steps[exit_at];
    vector[(1 + n_regimes) * area] single_steps = steps[stretch_at];
    vector[(1 + n_regimes + n_products) * area] stretches;
    stretches = multiply_stretches(single_steps, product_l, product_r, round_end, H);
    
    // A gap is one step, or a head times a tail, or a long chain of stretches.
    if (n_short > 0) {
      log_probability[1 : n_short] = log(steps[short_at]);
    }
    if (n_gaps > 0) {
      vector[n_heads * H] heads;
      vector[n_tails * H] tails;
      if (n_heads > 0) {
        heads = gathered_dot_products(entries, head_l, stretches, head_r, H);
      }
      if (n_tails > 0) {
        tails = gathered_dot_products(stretches, tail_l, exits, tail_r, H);
      }
      vector[n_gaps] gaps;
      gaps = gathered_dot_products(append_row(entries, heads), gap_l, append_row(
                                   exits, tails), gap_r, H);
      log_probability[n_short + 1 : n_short + n_gaps] = log(gaps);
    }
    if (n_long > 0) {
      vector[n_long * H] first = entries[long_first];
      vector[n_long * H] last = exits[long_last];
      vector[n_long] logs = long_gaps(first, stretches, last, long_l, long_r, long_mask, H);
      log_probability[n_short + n_gaps + 1 : ] = logs;
    }
  }
}
model {
  target += dot_product(gap_count, log_probability) / overdispersion;
  if (use_prior) {
    target += log_prior;
  }
}

