"""The labels of the AAL atlas and of FreeSurfer, in plain words."""

import re

_AAL = {
    "Frontal_Sup_Orb": "superior orbitofrontal",
    "Frontal_Mid_Orb": "middle orbitofrontal",
    "Frontal_Inf_Orb": "inferior orbitofrontal",
    "Frontal_Med_Orb": "medial orbitofrontal",
    "Frontal_Inf_Oper": "inferior frontal (opercular)",
    "Frontal_Inf_Tri": "inferior frontal (triangular)",
    "Frontal_Sup_Medial": "medial superior frontal",
    "Rolandic_Oper": "Rolandic operculum",
    "Supp_Motor_Area": "supplementary motor area",
    "Rectus": "gyrus rectus",
    "Heschl": "Heschl's gyrus",
    "Cerebelum_Crus1": "cerebellum crus 1",
    "Cerebelum_Crus2": "cerebellum crus 2",
}
_POSITIONS = {
    "Sup": "superior",
    "Mid": "middle",
    "Inf": "inferior",
    "Ant": "anterior",
    "Post": "posterior",
}
_SIDES = {"L": "left", "R": "right", "lh": "left", "rh": "right", "Left": "left", "Right": "right"}
_JOINED = "caudal|rostral|anterior|posterior|superior|inferior|middle|lateral|medial|transverse"
_NOT_GREY = re.compile(
    r"unknown|white-?matter|^wm[-_]|wm-hypo|vent(ricle|$)|csf|vessel|choroid|^cc_|callosum|chiasm"
    r"|skull|extracerebral",
    re.IGNORECASE,
)


def aal_name(label: str) -> str:
    """Temporal_Sup_L is "left superior temporal"."""
    words = label.split("_")
    side = [_SIDES[words.pop()]] if words[-1] in _SIDES else []
    if (known := _AAL.get("_".join(words))) is not None:
        return " ".join([*side, known])
    position = [_POSITIONS[words.pop()]] if words[-1] in _POSITIONS else []
    name = " ".join([*side, *position, *words]).lower()
    name = name.replace("cerebelum", "cerebellum").replace("cingulum", "cingulate")
    return re.sub(r"(\d) (\d)", r"\1-\2", name)


def freesurfer_name(label: str) -> str | None:
    """ctx-lh-superiortemporal is "left superior temporal". None for what makes no MEG signal."""
    if _NOT_GREY.search(label):
        return None
    words = re.split("[-_]", re.sub("^ctx[-_]", "", label))
    name = " ".join([_SIDES.get(words[0], words[0]), *words[1:]]).lower()
    name = re.sub(f"({_JOINED}|isthmus|pars)(?=[a-z])", r"\1 ", name)
    name = re.sub(r"(?<=[a-z])pole$", " pole", name)
    return name.replace("bankssts", "banks of the superior temporal sulcus")
