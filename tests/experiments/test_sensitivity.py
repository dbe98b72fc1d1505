from pathlib import Path

import pandas as pd
import pytest

from experiments import sensitivity


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_derivatives_agree_with_refits(tmp_path):
    sensitivity.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "refits.csv", index_col=0)
    assert len(table) == 6 and ((table.derivative / table.refits - 1).abs() < 0.02).all()
    assert (tmp_path / "effects.png").is_file() and len(Path(sensitivity.__file__).read_text().splitlines()) < 60
