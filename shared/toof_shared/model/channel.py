"""What a channel of a given quality carries, and how far it reaches."""

import math
from functools import lru_cache

from toof_shared.scenario.fields import BITS_PER_KB, SLOWEST_MBPS

# Bits a second a hertz for CQI 1 to 15: 3GPP TS 36.213, table 7.2.3-1.
EFFICIENCY = (
    *(0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758),  # QPSK
    *(1.4766, 1.9141, 2.4063),  # 16QAM
    *(2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547),  # 64QAM
)
BEST_CQI = len(EFFICIENCY)
_LOSS_AT_1_KM_DB, _LOSS_A_DECADE_DB = 128.1, 37.6
_SENT_DBM = 23
_NOISE_DBM_A_HZ = -174 + 9  # With the receiver's noise figure.
_GAMMA = -math.log(5 * 5e-5) / 1.5  # The gap to Shannon's bound at a bit error rate of 5e-5, as in ns-3's LTE model.


def rate_mbps(cqi: int, bandwidth_mhz: float) -> float:
    return EFFICIENCY[cqi - 1] * bandwidth_mhz


def transfer_s(size_kb: float, mbps: float) -> float:
    """The time to send a task at a constant rate. A dead link counts as the slowest rate, to keep the time finite."""
    return size_kb * BITS_PER_KB / ((mbps if mbps > SLOWEST_MBPS else SLOWEST_MBPS) * 1e6)


@lru_cache(maxsize=1024)
def nearest_cqi(mbps: float, bandwidth_mhz: float) -> int:
    """The CQI whose rate is closest to this one."""
    return 1 + min(range(len(EFFICIENCY)), key=lambda at: abs(EFFICIENCY[at] * bandwidth_mhz - mbps))


def reach_m(bandwidth_mhz: float) -> list[float]:
    """For CQI 1 to 15, the furthest distance that gives it: where log₂(1 + SNR/Γ) is that CQI's efficiency."""
    noise_dbm = _NOISE_DBM_A_HZ + 10 * math.log10(bandwidth_mhz * 1e6)
    needed_db = [10 * math.log10(_GAMMA * (2**efficiency - 1)) for efficiency in EFFICIENCY]
    return [1000 * 10 ** ((_SENT_DBM - noise_dbm - snr - _LOSS_AT_1_KM_DB) / _LOSS_A_DECADE_DB) for snr in needed_db]
