/* The heater-mixer's EKF by hand, as the limit that softsense is measured against.
   It does nothing else: no missing readings, gate, bounds, error control or outputs. */
#include <math.h>
#include <string.h>

#define EACH(i, n) for (int i = 0; i < n; i++)
static const double F1 = 1.5e-5, V1 = 1.75e-3, RHO_CP = 4.182e6, AREA = M_PI * 0.0025,
                    WALL = 139.5 * M_PI * 0.1 / 4.182e6;

/* The rates at z, and their derivatives D by the start of the step, given those of z in Z. */
static inline void slope(const double z[4], double Z[4][4], double heating, double F2,
                         double k[4], double D[4][4]) {
  double root = sqrt(z[1] - 0.1), per = 1 / (z[1] * AREA);
  double mixing = F1 * (z[0] - z[2]) + F2 * (303.15 - z[2]);
  k[0] = F1 / V1 * (303.15 - z[0]) + z[3] * heating;
  k[1] = (F1 + F2 - 5.4e-5 * root) * (1 / AREA);
  k[2] = (mixing - WALL * z[1] * (z[2] - 298.15)) * per;
  k[3] = 0;
  EACH(j, 4) {
    D[0][j] = -F1 / V1 * Z[0][j] + heating * Z[3][j];
    D[1][j] = -2.7e-5 / AREA / root * Z[1][j];
    D[2][j] = per * (F1 * Z[0][j] - mixing * per * AREA * Z[1][j] - (F1 + F2 + WALL * z[1]) * Z[2][j]);
    D[3][j] = 0;
  }
}

/* Each row holds I1, I2, h2 and T2; each row of `out` gets the four states and their sd. */
void filter(const double *rows, long count, double *out) {
  static const double Q[4] = {1e-4, 4e-8, 1e-4, 1e-6}, R[2] = {25e-6, 0.01};
  static const double ahead[4] = {0.5, 0.5, 1, 0}, weight[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};
  double x[4] = {320, 0.35, 313, 0.8};
  double P[4][4] = {{25}, {0, 0.0025}, {0, 0, 25}, {0, 0, 0, 0.04}};
  for (; count--; rows += 4, out += 8) {
    double a = rows[0], b = rows[1], z[4], k[4], sum[4] = {0}, Z[4][4], D[4][4], Phi[4][4], T[4][4];
    double heating = a * (7.979 + a * (0.989 - 0.0073 * a)) * (1 / (V1 * RHO_CP));
    double F2 = (3.9 + b * (27 + b * (-0.71 + 0.0093 * b))) * (1 / 6e7);
    memcpy(z, x, sizeof z);
    EACH(i, 4) EACH(j, 4) Phi[i][j] = Z[i][j] = i == j;
    EACH(stage, 4) {
      slope(z, Z, heating, F2, k, D);
      EACH(i, 4) {
        sum[i] += weight[stage] * k[i], z[i] = x[i] + ahead[stage] * k[i];
        EACH(j, 4) Phi[i][j] += weight[stage] * D[i][j], Z[i][j] = (i == j) + ahead[stage] * D[i][j];
      }
    }
    EACH(i, 4) x[i] += sum[i];
    EACH(i, 4) EACH(j, 4) { T[i][j] = 0; EACH(m, 4) T[i][j] += Phi[i][m] * P[m][j]; }
    EACH(i, 4) EACH(j, 4) { P[i][j] = (i == j) * Q[i]; EACH(m, 4) P[i][j] += T[i][m] * Phi[j][m]; }
    EACH(s, 2) { /* the sensors' noises are independent, so they can take turns */
      double per = 1 / (P[s + 1][s + 1] + R[s]), miss = rows[2 + s] - x[s + 1];
      memcpy(k, P[s + 1], sizeof k);
      EACH(i, 4) { x[i] += k[i] * per * miss; EACH(j, 4) P[i][j] -= k[i] * k[j] * per; }
    }
    EACH(i, 4) out[i] = x[i], out[4 + i] = sqrt(P[i][i]);
  }
}
