from jaxslots.data.singing.pitch_tracking import track

__all__ = ["track"]
