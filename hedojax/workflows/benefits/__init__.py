"""`benefit_cost`: appraisals as present values, beside their costs. Private."""
