"""The columns of MATPOWER's tables."""

from enum import IntEnum

BusType = IntEnum("BusType", "PQ PV REF NONE")
CostModel = IntEnum("CostModel", "PW_LINEAR POLYNOMIAL")

COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN "
    "QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
}

#: What ``define_constants`` defines. Columns count from 1.
CONSTANTS = {
    name: number
    for names in (*map(str.split, COLUMNS.values()), BusType.__members__, CostModel.__members__)
    for number, name in enumerate(names, start=1)
}

#: What each ``idx_`` function returns, in order. Two of them return later columns early.
INDEX_FUNCTIONS = {
    "idx_bus": [*range(1, 5), *range(1, 18)],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_cost": [1, 2, *range(1, 6)],
}
