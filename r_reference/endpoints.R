# What differs between kinds of outcome. An analysis has the class "mean_outcome", "ordinal_outcome",
# "survival_outcome" or "competing_outcome". The methods for a mean, which are the paper's, are in each stage's file.
# The others have files of their own, and share baseline_models.R. An arm's "means" are whatever values its
# endpoint averages over the target.

# Adds the outcome to the analysis, and sets its class. It dispatches on the formula's response.
read_outcome <- function(outcome, analysis) UseMethod("read_outcome")

# The outcome model
complete_regression <- function(regression, analysis) UseMethod("complete_regression", analysis)
sample_regression <- function(regression, analysis, settings) UseMethod("sample_regression", analysis)
fit_regression <- function(regression, analysis, ...) UseMethod("fit_regression", analysis)

# Each posterior draw's marginal means, with no outcome simulated; and those of one fit for each regression.
marginal_means <- function(model, analysis) UseMethod("marginal_means", analysis)
plug_in_means <- function(fits, regressions, analysis) UseMethod("plug_in_means", analysis)

# With a baseline: a function from each regression's parameters to each arm's values, with a row for each target row.
value_function <- function(regressions, analysis) UseMethod("value_function", analysis)

# Stages two and three. `patient_values` has a row for each synthetic outcome, whose means are the arm's values.
patient_values <- function(y, analysis) UseMethod("patient_values", analysis)
synthesize <- function(model, analysis) UseMethod("synthesize", analysis)
second_stage <- function(dataset, analysis, control) UseMethod("second_stage", analysis)
unanchored_second_stage <- function(dataset, analysis) UseMethod("unanchored_second_stage", analysis)

# The effects, from means with a row for each draw; their slopes in the means; and whether one is infinite.
contrast_means <- function(means, analysis) UseMethod("contrast_means", analysis)
contrast_slopes <- function(means, analysis) UseMethod("contrast_slopes", analysis)
on_boundary <- function(means, plug_in, analysis) UseMethod("on_boundary", analysis)

# A row for each effect of one arm, with its scale and outcome.
measures_of <- function(analysis, name) UseMethod("measures_of")
measures_of.default <- function(analysis, name) data.frame(scale = analysis$scale, outcome = name)

# What is reported for each arm: `weights` on its values, and each summary's outcome, measure, link, and if it is `shown`.
arm_summaries <- function(analysis, name) UseMethod("arm_summaries")

# The delta method
linearize <- function(fits, regressions, analysis) UseMethod("linearize", analysis)
model_covariance <- function(fit, analysis) UseMethod("model_covariance", analysis)
fits_sandwich <- function(fits, regressions, analysis) UseMethod("fits_sandwich", analysis)  # of the same patients
fit_influence <- function(fit, regression, analysis) UseMethod("fit_influence", analysis)

# Weighting
observed_arm <- function(analysis, index, weights, unshrunk) UseMethod("observed_arm")
fixed_weights_estimate <- function(analysis, index, weights, whole) UseMethod("fixed_weights_estimate")
