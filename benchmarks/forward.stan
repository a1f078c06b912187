// The textbook forward algorithm, one pass for each animal, with rates by season.
// It is the yardstick for stan/arnason_schwarz.stan, and has the same parameters.
functions {
  #include functions/movement.stanfunctions
}
data {
  int<lower=1> n_states;
  int<lower=1> n_seasons;
  int<lower=2> n_times;
  int<lower=1> n_histories;
  array[n_times - 1] int season;
  array[n_histories, n_times] int y; // the state seen, or n_states + 1 for none
  array[n_histories] int first;
  array[n_histories] int last;
  vector[n_histories] count;
  int n_survival;
  int n_detection;
  int n_movement;
  array[n_seasons * n_states] int survival_slots; // 1: fixed at 0, 2: fixed at 1, 2 + k: free
  array[n_states] int detection_slots;
  array[n_seasons * n_states * n_states] int movement_slots;
}
parameters {
  vector[n_survival] survival_logit;
  vector[n_detection] detection_logit;
  vector[n_movement] movement_logit;
}
model {
  int size = n_states + 1;
  vector[n_seasons * n_states] survival = append_row([0, 1]', inv_logit(survival_logit))[survival_slots];
  vector[n_states] detection = append_row([0, 1]', inv_logit(detection_logit))[detection_slots];
  matrix[n_seasons * n_states, n_states] movement = probability_rows(movement_logit,
                                                                    movement_slots, n_states);
  matrix[n_seasons * n_states, size] living = append_col(diag_pre_multiply(
                                                         survival, movement), 
                                                         1 - survival);
  array[n_seasons] matrix[size, size] transition;
  array[size] row_vector[size] emission;
  for (k in 1 : n_seasons) {
    transition[k] = append_row(living[(k - 1) * n_states + 1 : k * n_states],
                               one_hot_row_vector(size, size));
  }
  for (s in 1 : n_states) {
    emission[s] = detection[s] * one_hot_row_vector(size, s);
  }
  emission[size] = append_col(1 - detection', 1);
  for (i in 1 : n_histories) {
    row_vector[size] forward = one_hot_row_vector(size, y[i, first[i]]);
    for (t in (first[i] + 1) : last[i]) {
      forward = (forward * transition[season[t - 1]]) .* emission[y[i, t]];
    }
    target += count[i] * log(sum(forward));
  }
}

