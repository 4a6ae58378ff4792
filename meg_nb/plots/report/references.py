"""The works that a report's methods may cite, by their names in the text."""

_JASA = "Journal of the American Statistical Association"
_TBME = "IEEE Transactions on Biomedical Engineering"

REFERENCES = {
    "Dale et al., 2000": "Dynamic statistical parametric mapping: combining fMRI and MEG for "
    "high-resolution imaging of cortical activity. Neuron 26, 55–67.",
    "Gross et al., 2001": "Dynamic imaging of coherent sources: studying neural interactions in "
    "the human brain. Proceedings of the National Academy of Sciences 98, 694–699.",
    "Hämäläinen and Ilmoniemi, 1994": "Interpreting magnetic fields of the brain: minimum norm "
    "estimates. Medical & Biological Engineering & Computing 32, 35–42.",
    "Hämäläinen and Sarvas, 1989": "Realistic conductivity geometry model of the human head for "
    f"interpretation of neuromagnetic data. {_TBME} 36, 165–171.",
    "Ledoit and Wolf, 2004": "A well-conditioned estimator for large-dimensional covariance "
    "matrices. Journal of Multivariate Analysis 88, 365–411.",
    "Nichols and Holmes, 2002": "Nonparametric permutation tests for functional neuroimaging: a "
    "primer with examples. Human Brain Mapping 15, 1–25.",
    "Pascual-Marqui, 2002": "Standardized low-resolution brain electromagnetic tomography "
    "(sLORETA): technical details. Methods and Findings in Experimental and Clinical "
    "Pharmacology 24 D, 5–12.",
    "Sarvas, 1987": "Basic mathematical and electromagnetic concepts of the biomagnetic inverse "
    "problem. Physics in Medicine and Biology 32, 11–22.",
    "Tzourio-Mazoyer et al., 2002": "Automated anatomical labeling of activations in SPM using a "
    "macroscopic anatomical parcellation of the MNI MRI single-subject brain. NeuroImage 15, "
    "273–289.",
    "Van Veen et al., 1997": "Localization of brain electrical activity via linearly constrained "
    f"minimum variance spatial filtering. {_TBME} 44, 867–880.",
    "Yao et al., 2018": "Estimating the number of sources in magnetoencephalography using spiked "
    f"population eigenvalues. {_JASA} 113.",
    "Zhang, 2015": "On nonparametric feature filters in electromagnetic imaging. Journal of "
    "Statistical Planning and Inference 164, 39–53.",
    "Zhang and Liu, 2015": "On linearly constrained minimum variance beamforming. Journal of "
    "Machine Learning Research 16.",
    "Zhang and Su, 2015": "Temporal autocorrelation-based beamforming with MEG neuroimaging data. "
    f"{_JASA} 110.",
}


def cited_in(text: str) -> list[str]:
    return [
        "{} ({}). {}".format(*name.split(", "), work)
        for name, work in REFERENCES.items()
        if name in text
    ]
