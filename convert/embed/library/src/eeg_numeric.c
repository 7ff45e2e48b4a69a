/* Sorting, linear algebra and an FFT, for the small sizes that the detector has. All work in place. */
#include "eeg_internal.h"

#define PI 3.14159265f
#define JACOBI_SWEEPS 8

void eeg_sort(float *values, int count) {
    for (int i = 1; i < count; i++) {
        float value = values[i];
        int at = i;
        for (; at > 0 && values[at - 1] > value; at--) values[at] = values[at - 1];
        values[at] = value;
    }
}

/* Sorts `values`, of which there must be at least one. */
float eeg_median(float *values, int count) {
    eeg_sort(values, count);
    return (values[(count - 1) / 2] + values[count / 2]) / 2;
}

float eeg_dot(const float *first, const float *second, int count) {
    float sum = 0;
    for (; count >= 4; count -= 4, first += 4, second += 4) {
        sum += first[0] * second[0] + first[1] * second[1] + first[2] * second[2] + first[3] * second[3];
    }
    while (count--) sum += *first++ * *second++;
    return sum;
}

/* Replace `vector` with the solution for a positive definite matrix, which needs no pivoting. */
void eeg_solve(float *matrix, float *vector, int size) {
    for (int pivot = 0; pivot < size; pivot++) {
        const float *pivot_row = matrix + pivot * size;
        for (int row = 0; row < size; row++) {
            float factor = matrix[row * size + pivot] / pivot_row[pivot];
            if (row == pivot) continue;
            for (int column = pivot; column < size; column++) matrix[row * size + column] -= factor * pivot_row[column];
            vector[row] -= factor * vector[pivot];
        }
    }
    for (int row = 0; row < size; row++) vector[row] /= matrix[row * size + row];
}

static void rotate(float *first, float *second, float cosine, float sine) {
    float was = *first;
    *first = cosine * was - sine * *second;
    *second = sine * was + cosine * *second;
}

/* Jacobi's method, on the workspace's first matrix, which is symmetric. The largest eigenvalue's comes first. */
void eeg_strongest_eigenvectors(eeg_workspace *work, float (*vectors)[EEG_PAIRS], int count) {
    float(*a)[EEG_PAIRS] = work->matrices[0], (*rows)[EEG_PAIRS] = work->matrices[1];
    eeg_mask taken = 0;
    memset(rows, 0, sizeof work->matrices[1]);
    for (int i = 0; i < EEG_PAIRS; i++) rows[i][i] = 1;
    for (int sweep = 0; sweep < JACOBI_SWEEPS; sweep++) {
        for (int q = 1; q < EEG_PAIRS; q++) {
            for (int p = 0; p < q; p++) {
                float ratio, tangent, cosine;
                if (fabsf(a[p][q]) <= 1e-6f * (fabsf(a[p][p]) + fabsf(a[q][q]))) continue;
                ratio = (a[q][q] - a[p][p]) / (2 * a[p][q]);
                tangent = (ratio < 0 ? -1.0f : 1.0f) / (fabsf(ratio) + sqrtf(ratio * ratio + 1));
                cosine = 1 / sqrtf(tangent * tangent + 1);
                for (int i = 0; i < EEG_PAIRS; i++) rotate(&a[i][p], &a[i][q], cosine, tangent * cosine);
                for (int i = 0; i < EEG_PAIRS; i++) {
                    rotate(&a[p][i], &a[q][i], cosine, tangent * cosine);
                    rotate(&rows[p][i], &rows[q][i], cosine, tangent * cosine);
                }
            }
        }
    }
    for (int rank = 0; rank < EEG_MIN(count, EEG_PAIRS); rank++) {
        int best = 0;
        for (int i = 1; i < EEG_PAIRS; i++) {
            if (EEG_HAS(taken, best) || (!EEG_HAS(taken, i) && a[i][i] > a[best][best])) best = i;
        }
        taken |= EEG_BIT(best);
        memcpy(vectors[rank], rows[best], sizeof rows[best]);
    }
}

static void swap(float *first, float *second) {
    float was = *first;
    *first = *second;
    *second = was;
}

/* Radix 2, on `points` complex numbers whose parts alternate. */
static void fft(float *z, int points) {
    for (int i = 1, reversed = 0; i < points; i++) {
        int bit = points >> 1;
        for (; reversed & bit; bit >>= 1) reversed ^= bit;
        reversed |= bit;
        if (i < reversed) {
            swap(&z[2 * i], &z[2 * reversed]);
            swap(&z[2 * i + 1], &z[2 * reversed + 1]);
        }
    }
    for (int half = 1; half < points; half *= 2) {
        float cosine = cosf(PI / (float)half), sine = -sinf(PI / (float)half), real = 1, imaginary = 0;
        for (int first = 0; first < half; first++) {
            for (int i = first; i < points; i += 2 * half) {
                float *a = &z[2 * i], *b = a + 2 * half, x = b[0], y = b[1];
                rotate(&x, &y, real, imaginary);
                b[0] = a[0] - x;
                b[1] = a[1] - y;
                a[0] += x;
                a[1] += y;
            }
            rotate(&real, &imaginary, cosine, sine);
        }
    }
}

/* Replace a real series, whose length is a power of two, with the power in its first `samples / 2` bins. */
void eeg_power_spectrum(float *series, int samples) {
    int points = samples / 2;
    float cosine = cosf(PI / (float)points), sine = -sinf(PI / (float)points), real = 1, imaginary = 0;
    fft(series, points);
    series[0] = (series[0] + series[1]) * (series[0] + series[1]);
    /* The even and odd samples were transformed as one complex series. Two mirrored bins separate them. */
    for (int bin = 1; bin <= points / 2; bin++) {
        float *low = &series[2 * bin], *high = &series[2 * (points - bin)];
        float even_x = (low[0] + high[0]) / 2, even_y = (low[1] - high[1]) / 2;
        float odd_x = (low[1] + high[1]) / 2, odd_y = (high[0] - low[0]) / 2;
        rotate(&real, &imaginary, cosine, sine);
        rotate(&odd_x, &odd_y, real, imaginary);
        low[0] = (even_x + odd_x) * (even_x + odd_x) + (even_y + odd_y) * (even_y + odd_y);
        high[0] = (even_x - odd_x) * (even_x - odd_x) + (even_y - odd_y) * (even_y - odd_y);
    }
    for (int bin = 1; bin < points; bin++) series[bin] = series[2 * bin];
}
