import math

import numpy as np
import pytest

from train.metrics import class_rates, confusion_matrix, mean_rates, plain_accuracy

# Wei et al. 2018, Table 7 (CC BY 4.0): the matrix; each class's accuracy, specificity and sensitivity;
# and the text's accuracy, FNR and FPR. The paper misprints the 3-D network's ictal specificity as 94.15.
TABLE_7 = {
    "3d": (
        [[861, 81, 58], [77, 894, 29], [62, 36, 902]],
        [[90.73, 93.05, 86.10], [92.57, 94.15, 89.40], [93.83, 95.65, 90.20]],
        [92.37, 11.43, 5.72],  # The text's FPR, 6.22, follows from the misprint.
    ),
    "2d": (
        [[822, 119, 59], [107, 838, 55], [71, 43, 886]],
        [[88.13, 91.10, 82.20], [89.20, 91.90, 83.80], [92.40, 94.30, 88.60]],
        [89.91, 15.13, 7.57],
    ),
}


@pytest.mark.parametrize(("matrix", "by_class", "headline"), TABLE_7.values(), ids=TABLE_7)
def test_the_rates_are_those_of_weis_table_7(matrix, by_class, headline):
    ours = [[each.accuracy, each.specificity, each.sensitivity] for each in class_rates(np.array(matrix))]
    assert 100 * np.array(ours) == pytest.approx(np.array(by_class), abs=0.005)
    mean = mean_rates(np.array(matrix))
    ours = [mean.accuracy, mean.false_negative_rate, mean.false_positive_rate]
    assert 100 * np.array(ours) == pytest.approx(headline, abs=0.01)


def test_plain_accuracy_is_lower_than_the_papers_headline():
    assert plain_accuracy(np.array(TABLE_7["3d"][0])) == pytest.approx(0.8857, abs=5e-5)


def test_rows_are_true_classes_and_columns_predicted_ones():
    assert confusion_matrix(np.array([0, 0, 1]), np.array([[0.5], [0.6], [0.9]])).tolist() == [[1, 1], [0, 1]]
    assert confusion_matrix(np.array([0]), np.array([[0.3, 0.3, 0.4]]))[0].tolist() == [0, 0, 1]


def test_an_absent_class_has_no_sensitivity():
    assert math.isnan(class_rates(np.array([[3, 1], [0, 0]]))[1].sensitivity)
