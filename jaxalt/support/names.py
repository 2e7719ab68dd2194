"""The words that users choose from. The command line reads them without importing JAX."""

# Each interval method's module in fitting/intervals, and its class there.
METHOD_CLASSES = {
    "wald": ("wald", "Wald"),
    "profile": ("likelihood_ratio", "LikelihoodRatio"),
    "adjusted": ("adjusting", "Adjusted"),
    "exact": ("exact", "Exact"),
    "calibrated": ("bootstrap", "Calibrated"),
    "bootstrap": ("bootstrap", "Percentile"),
    "bootstrap-t": ("bootstrap", "BootstrapT"),
    "bca": ("bootstrap", "BiasCorrectedAccelerated"),
}
METHODS = tuple(METHOD_CLASSES)
SIDES = ("both", "lower", "upper", "safe")
SCALES = ("linked", "plain")
INFORMATIONS = ("observed", "expected")
CORRECTIONS = ("bootstrap", "lognormal")
ESTIMATORS = ("mle", "spacings", "least-squares", "weighted-least-squares", "divergence")
SOLVERS = ("newton", "lbfgs")
SAMPLERS = ("nuts", "hmc", "independence", "random-walk", "gibbs")
CRITERIA = ("variance", "determinant", "trace", "average")
LAYOUTS = ("readout", "lots", "wide=stress", "nevada", "readings", "by-unit", "by-time")
DATE_ORDERS = ("dmy", "mdy")
FORMATS = ("text", "json", "csv", "markdown", "latex")
LIFE_NAMES = (
    "weibull",
    "lognormal",
    "loglogistic",
    "exponential",
    "rayleigh",
    "gamma",
    "frechet",
    "gompertz",
    "burr-x",
    "burr-xii",
    "nadarajah-haghighi",
    "generalised-exponential",
    "exponentiated-weibull",
    "generalised-gamma",
    "birnbaum-saunders",
    "inverse-gaussian",
    "normal",
    "logistic",
    "sev",
)
RELATION_NAMES = ("arrhenius", "eyring", "power", "exponential", "reciprocal", "categorical", "fatigue-limit")
ACTS_ON = ("time", "hazard")
PATH_NAMES = ("power", "saturating", "sigmoid", "kinetic")
TRANSFORMS = ("log", "sqrt")
EFFECTS = ("scale", "start", "span")
PROCESSES = ("wiener", "gamma", "inverse-gaussian")
PAPER_NAMES = ("mahto", "mohie-el-din", "rahman", "qin", "lone")
FROM_FIRST = "first"
AT_THE_LIMIT = "limit"
REPEATED_PROFILES = ("use", "test")
