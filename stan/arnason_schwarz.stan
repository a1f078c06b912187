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
  #include functions/rates.stanfunctions
  #include functions/products.stanfunctions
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
  matrix<lower=0, upper=1>[n_hidden, n_pieces * n_long] long_mask;
  array[n_long] int<lower=1> long_exit;
  
  vector<lower=0>[n_short + n_gaps + n_long] gap_count; // times each gap was seen
  int<lower=0, upper=1> use_prior; // 0: the target is the log-likelihood
}
transformed data {
  int n_entries = n_regimes * n_states;
  int n_exits = n_regimes * (n_states + 1);
  int n_stretches = 1 + n_regimes + n_products;
  int area = n_hidden * n_hidden;
  
  vector[n_survival_contexts] survival_free = fmin(to_vector(survival_slots) - 1, 1);
  vector[n_survival_contexts] survival_pinned = survival_fixed .^ interval_length;
  vector[n_detection_contexts] detection_free = fmin(to_vector(detection_slots) - 1, 1);
  vector[n_movement_contexts] movement_room = fmax(1 - movement_fixed * rep_vector(1, n_states), 0);
  // Keeps a row with no free move from dividing 0 by 0.
  vector[n_movement_contexts] no_free_move = 1
                                             - fmin((to_matrix(movement_slots, n_movement_contexts,
                                                               n_states)
                                                     - 1)
                                                    * rep_vector(1, n_states), 1);
  
  // Positions in the table of steps: its rows are the entries and then the dead,
  // and its columns missed[ , 1 : n_states + 1], seen[ , 1 : n_states], not seen.
  int height = n_entries + 1;
  array[n_entries * n_states] int detection_at;
  array[n_regimes * n_hidden] int hidden_rows;
  array[n_exits * n_hidden] int exit_cells;
  array[n_short] int short_cells;
  for (r in 0 : (n_regimes - 1)) {
    for (t in 1 : n_states) {
      for (s in 1 : n_states) {
        detection_at[(t - 1) * n_entries + r * n_states + s] = detection_context[r * n_states + t];
      }
    }
    for (k in 1 : n_hidden) {
      int i = k == n_hidden ? height : r * n_states + hidden[k];
      hidden_rows[r * n_hidden + k] = i;
      for (t in 1 : (n_states + 1)) {
        exit_cells[(r * (n_states + 1) + t - 1) * n_hidden + k] = (n_states + t) * height + i;
      }
    }
  }
  for (n in 1 : n_short) {
    short_cells[n] = (n_states + short_to[n]) * height + short_entry[n];
  }
  row_vector[2 * n_states + 2] dead = rep_row_vector(0, 2 * n_states + 2);
  dead[n_states + 1] = 1;
  dead[2 * n_states + 2] = 1;
  
  array[n_stretches * area] int transposed = transposing_order(n_stretches, n_hidden);
  array[n_products * area] int left_rows = repeat_each(block_columns(
                                                       left_stretch, n_hidden), n_hidden);
  array[n_products * area] int right_columns = block_columns(repeat_each(
                                                             right_stretch, n_hidden), n_hidden);
  array[n_heads * n_hidden] int head_entries = repeat_each(head_entry, n_hidden);
  array[n_heads * n_hidden] int head_columns = block_columns(head_stretch, n_hidden);
  array[n_tails * n_hidden] int tail_rows = block_columns(tail_stretch, n_hidden);
  array[n_tails * n_hidden] int tail_exits = repeat_each(tail_exit, n_hidden);
  array[n_long * n_hidden] int long_rows;
  array[n_pieces * n_long * n_hidden] int long_columns = block_columns(long_stretch, n_hidden);
  for (n in 1 : (n_long * n_hidden)) {
    long_rows[n] = (n - 1) %/% n_hidden + 1;
  }
}
parameters {
  vector[n_survival] survival_logit;
  vector[n_detection] detection_logit;
  vector[n_movement] movement_logit;
  vector[n_survival_terms] survival_effect; // per unit of the design's columns
  vector[n_detection_terms] detection_effect;
  vector[n_movement_effects] movement_effect;
}
transformed parameters {
  matrix[n_reported, n_states] movement;
  vector[n_short + n_gaps + n_long] log_probability; // of each gap
  real log_prior = beta_logits(survival_logit, survival_prior)
                   + beta_logits(detection_logit, detection_prior)
                   - 0.5
                     * (dot_self(survival_effect / effect_sd[1])
                        + dot_self(detection_effect / effect_sd[2])
                        + dot_self(movement_effect / effect_sd[3]));
  {
    // The rates in every context.
    vector[n_survival_contexts] survives = survival_pinned
                                           + survival_free
                                             .* exp(interval_length
                                                    .* log_inv_logit(
                                                    log_odds(survival_logit, survival_slots,
                                                             survival_design, survival_effect)));
    vector[n_detection_contexts] detected = detection_fixed
                                            + detection_free
                                              .* inv_logit(log_odds(detection_logit,
                                                                    detection_slots,
                                                                    detection_design,
                                                                    detection_effect));
    matrix[n_movement_contexts, n_states] moves = to_matrix(append_row(
                                                            [0, 1]', exp(
                                                            movement_logit))[movement_slots],
                                                            n_movement_contexts, n_states);
    if (n_movement_terms > 0) {
      moves = moves
              .* exp(movement_design
                     * to_matrix(append_row(0, movement_effect)[effect_slots], n_movement_terms,
                                 n_states));
    }
    moves = movement_fixed
            + diag_pre_multiply(movement_room ./ (moves * rep_vector(1, n_states) + no_free_move),
                                moves);
    movement = moves[1 : n_reported];
    if (n_prior_cells > 0) {
      log_prior += dot_product(movement_prior, log(to_vector(moves)[prior_cell]));
    }
    
    // One step of every regime.
    vector[n_entries] alive = survives[survival_context];
    matrix[n_entries, n_states] arrives = diag_pre_multiply(alive, moves[movement_context]);
    matrix[n_entries, n_states] seen = arrives
                                       .* to_matrix(detected[detection_at], n_entries, n_states);
    matrix[n_entries, n_states + 1] missed = append_col(arrives - seen, 1 - alive);
    matrix[height, 2 * n_states + 2] steps = append_row(append_col(append_col(
                                                                   missed, seen),
                                                                   missed
                                                                   * rep_vector(
                                                                   1, n_states + 1)),
                                                        dead);
    vector[height * (2 * n_states + 2)] cells = to_vector(steps);
    matrix[n_hidden, height] entries = steps[ : , hidden]';
    matrix[n_hidden, n_exits] exits = to_matrix(cells[exit_cells], n_hidden, n_exits);
    
    // The stretches, each stored row by row.
    row_vector[n_stretches * area] stretches = rep_row_vector(0, n_stretches * area);
    stretches[1 : (1 + n_regimes) * area] = to_row_vector(append_col(
                                                          identity_matrix(
                                                          n_hidden), entries[ : , hidden_rows]));
    for (k in 1 : n_rounds) {
      int first = round_end[k] * area + 1;
      int last = round_end[k + 1] * area;
      int known = (1 + n_regimes + round_end[k]) * n_hidden;
      stretches[known * n_hidden + 1 : (1 + n_regimes) * area + last] = paired_dots(to_matrix(
                                                                    stretches[1 : 
                                                                    known * n_hidden], n_hidden,
                                                                    known),
                                                                    left_rows[first : last],
                                                                    to_matrix(stretches[transposed[1 : 
                                                                    known * n_hidden]], n_hidden,
                                                                    known),
                                                                    right_columns[first : last]);
    }
    matrix[n_hidden, n_stretches * n_hidden] by_row = to_matrix(stretches, n_hidden,
                                                                n_stretches * n_hidden);
    matrix[n_hidden, n_stretches * n_hidden] by_column = to_matrix(stretches[transposed], n_hidden,
                                                                   n_stretches * n_hidden);
    
    // The gaps.
    if (n_short > 0) {
      log_probability[1 : n_short] = log(cells[short_cells]);
    }
    if (n_gaps > 0) {
      matrix[n_hidden, n_entries + n_heads] heads;
      matrix[n_hidden, n_exits + n_tails] tails;
      heads[ : , 1 : n_entries] = entries[ : , 1 : n_entries];
      tails[ : , 1 : n_exits] = exits;
      if (n_heads > 0) {
        heads[ : , n_entries + 1 : ] = to_matrix(paired_dots(entries, head_entries, by_column,
                                                             head_columns),
                                                 n_hidden, n_heads);
      }
      if (n_tails > 0) {
        tails[ : , n_exits + 1 : ] = to_matrix(paired_dots(by_row, tail_rows, exits, tail_exits),
                                               n_hidden, n_tails);
      }
      log_probability[n_short + 1 : n_short + n_gaps] = log(paired_dots(
                                                            heads, gap_head, tails, gap_tail))';
    }
    if (n_long > 0) {
      matrix[n_hidden, n_long] forward = entries[ : , long_entry];
      row_vector[n_long] log_scale = rep_row_vector(0, n_long);
      for (k in 0 : (n_pieces - 1)) {
        forward = to_matrix(paired_dots(forward, long_rows, by_column,
                                        long_columns[k * n_long * n_hidden + 1 : 
                                        (k + 1) * n_long * n_hidden]),
                            n_hidden, n_long)
                  .* long_mask[ : , k * n_long + 1 : (k + 1) * n_long];
        row_vector[n_long] scale = rep_row_vector(1, n_hidden) * forward;
        forward = diag_post_multiply(forward, inv(scale));
        log_scale += log(scale);
      }
      log_probability[n_short + n_gaps + 1 : ] = (log_scale
                                                  + log(columns_dot_product(
                                                        forward, exits[ : , long_exit])))';
    }
  }
}
model {
  target += dot_product(gap_count, log_probability);
  if (use_prior) {
    target += log_prior;
  }
}

