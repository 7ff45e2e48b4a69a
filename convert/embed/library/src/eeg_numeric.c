/* Sorting and linear algebra, for the small sizes that the detector has. All work in place. */
#include "eeg_internal.h"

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

#if EEG_SECOND_LOOK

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

#endif
