from jaxslots.music.tuning import STANDARD, check_tuning, tuning_remark

__all__ = ["STANDARD", "check_tuning", "tuning_remark"]
