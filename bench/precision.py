import hedojax as hj
from bench import workload
from bench.timing import heading, measure, verdict


def run(scale: float) -> None:
    sales, _ = workload.tables(scale * 10 / 1.7)
    heading(f"Mixed precision in both stages: {len(sales):,} sales and buyers")

    def slope(precision: str) -> float:
        prices = workload.fit_prices(sales, precision=precision)
        options = {"vcov": "iid", "first_stage_error": False, "precision": precision}
        return hj.fit_mwtp(workload.MWTP, sales, prices, published=True, **options).coef()["crime"]

    double, mixed = (measure(p, lambda p=p: slope(p), 1).result for p in ("double", "mixed"))
    verdict(
        f"slopes differ by a share of {abs(mixed / double - 1):.1e}; limit 1e-4",
        abs(mixed / double - 1) < 1e-4,
    )
