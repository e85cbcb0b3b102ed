"""What the `model` finding says."""

from bms.core.settings import Pack

SIGN = "The cells' voltages rise when the current says that they discharge: check the current's sign."


def chemistry(pack: Pack, likely: str, safe_max_v: float) -> str:
    text = f"The cells behave like {likely}, and not like {pack.model.chemistry}: check cell.model."
    if safe_max_v < pack.max_v:
        text += f" Until then, they are charged to no more than {safe_max_v:g} V."
    return text


def rating(share: float) -> str:
    worn = ", unless the cells are that worn" * (share < 1)
    return (
        f"The pack seems to hold {share:.2g} times its rating: "
        f"check cell.capacity_ah, which counts all cells in parallel, and the current's scale{worn}."
    )


def change(ratio: float) -> str:
    if ratio == 1:
        return (
            "For days, the readings have not been those of the pack that was learnt, so it is being learnt again. "
            "If it is the same pack, check the sensors, and that every load and charger passes the current's."
        )
    cause = "Cells were added or balanced" if ratio > 1 else "A parallel string has dropped out, a module was changed"
    return (
        f"The pack's capacity has changed to about {ratio:.2g} times what it was, and is being learnt again. "
        f"{cause}, or the current's scale has changed: check both, and cell.capacity_ah."
    )


def misfit(error_v: float) -> str:
    return (
        f"No cell of this chemistry fits the readings to within {1000 * error_v:.0f} mV: "
        "check cell.model, the current's scale, and that every load and charger passes its sensor."
    )


def doubt(apart_ah: float) -> str:
    return (
        f"The cells' voltages have lately contradicted the counted charge by about {apart_ah:.2g} Ah, so the error "
        "bars are wider: check the current sensor, that every load and charger passes it, and that no reading hangs."
    )
