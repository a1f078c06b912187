// Spatial Brownie model with instantaneous rates.
// Liljestrand, Wilberg & Schueller (2019), Fisheries Research 210:204-213.
//
// A cohort starts as N = released * tag_survival. In each step and region
//   F = catchability[season, region] * effort,   Z = F + M,
//   expected recoveries = N * F / Z * (1 - exp(-Z)) * reporting,
// N * exp(-Z) survive, and then they move. Rates are per step. Times are numbered from 1.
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
   * How many free shares some movement matrices have.
   *
   * A simplex cannot hold a forbidden move. So each row is broken off piece by piece: every
   * allowed destination but the last takes a share of the fish that are left. With the Beta
   * priors of share_priors, that row is exactly Dirichlet.
   *
   * @param concentration Dirichlet concentrations by origin and destination; 0 forbids a move
   */
  int n_shares(array[] matrix concentration) {
    int n = 0;
    for (m in 1 : size(concentration)) {
      for (s in 1 : rows(concentration[m])) {
        if (sum(concentration[m, s]) == 0) {
          reject("movement_prior allows no destination from origin ", s, ", not even staying.");
        }
        for (d in 1 : cols(concentration[m])) {
          n += concentration[m, s, d] > 0;
        }
        n -= 1;
      }
    }
    return n;
  }

  /**
   * The two shapes of each share's Beta prior.
   *
   * @param concentration As in n_shares
   */
  matrix share_priors(array[] matrix concentration) {
    matrix[n_shares(concentration), 2] shapes;
    int k = 0;
    for (m in 1 : size(concentration)) {
      int n = cols(concentration[m]);
      for (s in 1 : n) {
        for (d in 1 : n - 1) {
          real later = sum(concentration[m, s, d + 1 : n]);
          if (concentration[m, s, d] > 0 && later > 0) {
            k += 1;
            shapes[k] = [concentration[m, s, d], later];
          }
        }
      }
    }
    return shapes;
  }

  /**
   * Movement matrices, by origin and destination, whose rows sum to 1.
   *
   * @param shares, concentration As in n_shares
   * @param n The number of regions or states
   */
  array[] matrix movement_matrices(vector shares, data array[] matrix concentration, data int n) {
    array[size(concentration)] matrix[n, n] movement;
    int k = 0;
    for (m in 1 : size(concentration)) {
      for (s in 1 : n) {
        real left = 1;
        for (d in 1 : n) {
          if (concentration[m, s, d] == 0) {
            movement[m, s, d] = 0;
          } else if (d == n) {
            movement[m, s, d] = left;
          } else if (sum(concentration[m, s, d + 1 : n]) == 0) {
            movement[m, s, d] = left;
          } else {
            k += 1;
            movement[m, s, d] = left * shares[k];
            left *= 1 - shares[k];
          }
        }
      }
    }
    return movement;
  }
  
  /**
   * The chance of each fate in the spatial Brownie model. With fates.stanfunctions, multinomial
   * cohorts have fates_lpmf(count_fates(released, recovered) | spatial_brownie_chances(...)).
   * For Poisson or negative binomial counts, a cell's mean is its chance times the fish released.
   *
   * @param release_time, release_region Of each cohort
   * @param tag_survival The share of each cohort that is alive and tagged just after release
   * @param max_liberty For how many steps, counting that of release, a cohort is followed
   * @param fishing, natural Instantaneous mortality per step; fishing is by time and region
   * @param reporting The share of caught tags that is reported, by time and region
   * @param movement By period, origin and destination
   * @param period The matrix that follows each step; 0 for no movement
   * @return A row for each cohort, and a column for each fate, as in count_fates
   */
  matrix spatial_brownie_chances(data array[] int release_time, data array[] int release_region,
                                 vector tag_survival, data int max_liberty, matrix fishing,
                                 real natural, matrix reporting, array[] matrix movement,
                                 data array[] int period) {
    int C = size(release_time);
    int R = cols(fishing);
    matrix[C, R] alive = rep_matrix(0, C, R);
    matrix[C, rows(fishing) * R] found;
    for (t in 1 : rows(fishing)) {
      for (c in 1 : C) {
        if (t == release_time[c]) {
          alive[c, release_region[c]] = tag_survival[c];
        } else if (t == release_time[c] + max_liberty) {
          alive[c] = rep_row_vector(0, R);
        }
      }
      row_vector[R] total = fishing[t] + natural;
      row_vector[R] caught = fishing[t] ./ total .* -expm1(-total);
      found[ : , (t - 1) * R + 1 : t * R] = diag_post_multiply(alive, caught .* reporting[t]);
      alive = diag_post_multiply(alive, exp(-total));
      if (period[t] > 0) {
        alive = alive * movement[period[t]];
      }
    }
    return append_col(found, 1 - found * rep_vector(1, cols(found)));
  }

  /**
   * Which cells can hold a recovery: those with effort and reporting that the cohort can reach.
   * A recovery in any other is refused.
   *
   * @param fates As from count_fates
   * @param allowed By period, origin and destination: above 0 if the move is allowed
   * @return 1 or 0 for each element of to_array_1d(fates); 0 for never being recovered
   */
  array[] int possible_cells(array[,] int fates, data array[] int release_time,
                             data array[] int release_region, vector tag_survival,
                             data int max_liberty, matrix effort, matrix reporting,
                             array[] matrix allowed, data array[] int period) {
    int n_fates = size(fates[1]);
    array[size(allowed)] matrix[cols(effort), cols(effort)] moves;
    for (p in 1 : size(allowed)) {
      moves[p] = fmin(ceil(allowed[p]), 1);
      moves[p] = diag_pre_multiply(inv(moves[p] * rep_vector(1, cols(effort))), moves[p]);
    }
    matrix[size(fates), n_fates] chances = spatial_brownie_chances(release_time, release_region,
                                                                   tag_survival, max_liberty,
                                                                   0.001 * fmin(ceil(effort), 1),
                                                                   0.001, reporting, moves, period);
    array[size(fates), n_fates] int possible = rep_array(0, size(fates), n_fates);
    for (c in 1 : size(fates)) {
      for (k in 1 : n_fates - 1) {
        possible[c, k] = chances[c, k] > 0;
        if (fates[c, k] > 0 && chances[c, k] == 0) {
          reject("Cohort ", c, " cannot be recovered at time ", (k - 1) %/% cols(effort) + 1,
                 " in region ", (k - 1) % cols(effort) + 1, ". Take those recoveries out.");
        }
      }
    }
    return to_array_1d(possible);
  }
}
data {
  int<lower=1> n_regions;
  int<lower=1> n_times;
  int<lower=1> n_cohorts; // a cohort is fish released together
  array[n_cohorts] int<lower=1, upper=n_times> release_time;
  array[n_cohorts] int<lower=1, upper=n_regions> release_region;
  array[n_cohorts] int<lower=0> released; // fish
  array[n_cohorts, n_times, n_regions] int<lower=0> recovered; // tags returned
  vector<lower=0, upper=1>[n_cohorts] tag_survival; // alive and tagged just after release
  int<lower=1> max_liberty; // steps for which a cohort is followed; n_times for no limit
  matrix<lower=0>[n_times, n_regions] effort; // in any unit
  matrix<lower=0, upper=1>[n_times, n_regions] reporting; // share of caught tags
  
  array[n_times] int<lower=1> season; // of each step, such as its month
  int<lower=0> reference_season; // has its region's base catchability; 0 for none
  array[n_times] int<lower=0> period; // the movement matrix that follows each step; 0 for none
  // Dirichlet concentrations by period, origin and destination; 0 forbids a move.
  array[max(period)] matrix<lower=0>[n_regions, n_regions] movement_prior;
  // F at a region's mean effort is log-normal: its median, the sd of a region's base around
  // that, and the sd of a season around the base. For a free F, make the first sd 0, the
  // effort 1 and each step a season.
  vector<lower=0>[3] fishing_prior;
  vector<lower=0>[2] natural_mortality_bounds; // of the log-uniform prior
  int<lower=1, upper=3> likelihood; // 1 multinomial, 2 Poisson, 3 negative binomial
  real<lower=0> fixed_dispersion; // k in the variance mu + mu^2 / k; 0 to estimate it
  real<lower=1> overdispersion; // divides the log-likelihood; 1 for none
}
transformed data {
  int n_seasons = max(season);
  int n_periods = max(period);
  int n_bases = fishing_prior[2] > 0 ? n_regions : 0;
  int n_dispersions = likelihood == 3 && fixed_dispersion == 0;
  int n_movement = n_shares(movement_prior);
  matrix[n_movement, 2] movement_shapes = share_priors(movement_prior);
  vector[2] log_bounds = log(natural_mortality_bounds);
  
  // 1 / a region's mean effort when it is fished; 0 in a season when it never is.
  matrix[n_seasons, n_regions] per_effort = rep_matrix(0, n_seasons, n_regions);
  for (r in 1 : n_regions) {
    for (t in 1 : n_times) {
      if (effort[t, r] > 0) {
        per_effort[season[t], r] = sum(fmin(ceil(col(effort, r)), 1)) / sum(col(effort, r));
      }
    }
  }
  // A negative count here means that a cohort has more recoveries than releases.
  array[n_cohorts, n_times * n_regions + 1] int<lower=0> fates = count_fates(released, recovered);
  array[num_elements(fates)] int listed = possible_cells(fates, release_time, release_region,
                                                         tag_survival, max_liberty, effort,
                                                         reporting, movement_prior, period);
  if (likelihood == 1) {
    listed = to_array_1d(fates);
  }
  int n_outcomes = n_positive(listed);
  array[n_outcomes] int outcomes = which_positive(listed);
  array[n_outcomes] int counts = to_array_1d(fates)[outcomes];
  vector[n_outcomes] cohort_size = to_vector(rep_matrix(to_row_vector(
                                                        released), n_times * n_regions + 1))[outcomes];
}
parameters {
  real<lower=log_bounds[1], upper=log_bounds[2]> log_natural_mortality;
  row_vector<lower=0>[n_bases] base_fishing; // F at the region's mean effort
  matrix<lower=0>[n_seasons, n_regions] seasonal_fishing; // likewise; reference row unused
  vector<lower=0, upper=1>[n_movement] movement_share; // see n_shares
  vector<lower=0>[n_dispersions] dispersion;
}
transformed parameters {
  real natural_mortality = exp(log_natural_mortality);
  row_vector[n_regions] base = rep_row_vector(fishing_prior[1], n_regions);
  if (n_bases > 0) {
    base = base_fishing;
  }
  matrix[n_seasons, n_regions] catchability; // F per unit of effort
  for (m in 1 : n_seasons) {
    catchability[m] = (m == reference_season ? base : seasonal_fishing[m]) .* per_effort[m];
  }
  matrix[n_times, n_regions] fishing_mortality = catchability[season] .* effort;
  array[n_periods] matrix[n_regions, n_regions] movement; // by origin and destination
  if (n_periods > 0) {
    movement = movement_matrices(movement_share, movement_prior, n_regions);
  }
}
model {
  log_natural_mortality ~ uniform(log_bounds[1], log_bounds[2]);
  if (n_bases > 0) {
    base_fishing ~ lognormal(log(fishing_prior[1]), fishing_prior[2]);
  }
  to_vector(seasonal_fishing) ~ lognormal(to_vector(rep_matrix(log(base), n_seasons)),
                                          fishing_prior[3]);
  movement_share ~ beta(col(movement_shapes, 1), col(movement_shapes, 2)); // Dirichlet rows
  dispersion ~ lognormal(1, 2);
  
  vector[n_outcomes] chance = to_vector(spatial_brownie_chances(release_time, release_region,
                                                                tag_survival, max_liberty,
                                                                fishing_mortality,
                                                                natural_mortality, reporting,
                                                                movement, period)')[outcomes];
  if (likelihood == 1) {
    target += dot_product(to_vector(counts), log(chance)) / overdispersion;
  } else if (likelihood == 2) {
    target += poisson_lpmf(counts | cohort_size .* chance) / overdispersion;
  } else {
    real k = n_dispersions ? dispersion[1] : fixed_dispersion;
    target += neg_binomial_2_lpmf(counts | cohort_size .* chance, k) / overdispersion;
  }
}
generated quantities {
  // Multinomial: of one fish, for each fate that some fish had. Otherwise: of the count in
  // each cell that can hold a recovery. Both go cohort by cohort.
  vector[n_outcomes] log_lik;
  array[n_outcomes] int log_lik_count = likelihood == 1 ? counts : rep_array(1, n_outcomes);
  {
    vector[n_outcomes] chance = to_vector(spatial_brownie_chances(release_time, release_region,
                                                                  tag_survival, max_liberty,
                                                                  fishing_mortality,
                                                                  natural_mortality, reporting,
                                                                  movement, period)')[outcomes];
    real k = n_dispersions ? dispersion[1] : fixed_dispersion;
    for (i in 1 : n_outcomes) {
      if (likelihood == 1) {
        log_lik[i] = log(chance[i]);
      } else if (likelihood == 2) {
        log_lik[i] = poisson_lpmf(counts[i] | cohort_size[i] * chance[i]);
      } else {
        log_lik[i] = neg_binomial_2_lpmf(counts[i] | cohort_size[i] * chance[i], k);
      }
    }
  }
}

