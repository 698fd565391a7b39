"""What a channel of a given quality carries."""

from toof_shared.model.fields import BITS_PER_KB

# Bits a second a hertz for CQI 1 to 15: 3GPP TS 36.213, table 7.2.3-1.
EFFICIENCY = (
    *(0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758),  # QPSK
    *(1.4766, 1.9141, 2.4063),  # 16QAM
    *(2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547),  # 64QAM
)


def transfer_s(size_kb: float, cqi: int, bandwidth_mhz: float) -> float:
    """How long a task takes to send."""
    return size_kb * BITS_PER_KB / (EFFICIENCY[cqi - 1] * bandwidth_mhz * 1e6)
