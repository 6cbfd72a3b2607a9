"""Bad input gets one line with its cause, and exit status 2."""

import numpy as np
import pytest

import pymim

NESTED = "y ~ trt + " + "I(" * 300 + "x1" + ")" * 300


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--formula", "y ~ trt + xx1"], "Did you mean 'x1'"),
        (["--formula", "y ~ x1"], "not among the formula's terms"),
        (["--formula", "trt + x1"], "no outcome"),
        (["--formula", "y ~ trt +"], "ends too early"),
        (["--formula", "y ~ trt + (1 | x1)"], "Random effects"),
        (["--formula", "Surv(x2, x1, y) ~ trt"], "Delayed entry"),
        (["--formula", "y ~ trt + x1^2"], "I(x1^2)"),
        (["--formula", "y ~ trt + I(scale(x1)^2)"], "term of its own"),
        (["--formula", "y ~ trt + log(x1)"], "not a finite number in line"),
        (["--formula", "y ~ trt + system('ls')"], "'system' in"),
        (["--formula", "y ~ trt + I(__import__('os'))"], "is not supported"),
        (["--formula", "y ~ trt + base::eval(x1)"], "'eval' in"),
        (["--formula", "y ~ trt + factor(x1)"], "past the limit of 200"),
        (["--formula", "y ~ trt + poly(x1, 900)"], "from 1 to 50"),
        (
            ["--formula", "y ~ trt * " + " * ".join(f"I(x1 + {k})" for k in range(40))],
            "more than 2000 terms",
        ),
        (["--formula", NESTED], "more than 200 operations"),
        (["--formula", "cbind(y, 5 * y) ~ trt"], "cbind(successes, failures)"),
        (["--formula", "cbind(y, 0 - y) ~ trt"], "must be counts"),
        (["--formula", "y ~ trt + x1 > 1 + x2"], "Write the condition as I(x1 > 1)"),
        (["--formula", "y ~ trt + !y + x2"], "Write the condition as I(!y)"),
        (["--formula", "x1 ~ trt", "--family", "poisson"], "needs counts"),
        (["--formula", "x1 ~ trt", "--family", "binomial"], "needs two values"),
        (["--formula", "x1 ~ trt", "--scale", "log-or"], "does not suit"),
        (["--subset", "trt == 1"], "one arm only"),
        (["--subset", "unlink('x')"], "'unlink' in"),
        (["--subset", "x1 = 2"], "Compare with '=='"),
        (["--subset", "0 < x1 < 2"], "cannot be chained"),
        (["--subset", "x1 > 1", "--subset", "x1 < 1"], "No row"),
        (["--formula", "y ~ trt + is.na(x1)"], "cannot be a covariate"),
        (["--formula", "y ~ trt + I(trt * x1)", "--arm-models", "separate"], "within one arm"),
        (
            ["--comparator-estimate", "1", "--comparator-std-error", "1", "--anchor", "1"],
            "--reference",
        ),
        (["--subset", "x1 > 99"], "No row"),
        (["--treatment", "x1"], "past the limit of 20 arms"),
        (["--reference", "2"], "--reference 2 is not among"),
        (["--family", "binomal"], "Did you mean 'binomial'"),
        (["--link", "log"], "no link"),
        (["-M", "10000000"], "from 2 to 1000000"),
        (["-M", "many"], "not a valid integer"),
        (["--conf-level", "95"], "between 0 and 1"),
        (["--prior", "normal(0, -1)"], "above zero"),
        (["--prior-aux", "exponential(1)"], "applies to nothing"),
        (["--prior-coefficients", "x3=normal(0, scale = 1)"], "no coefficient 'x3'"),
        (["--prior", "normal(0, 1)", "--method", "bootstrap"], "uses no priors"),
        (["--target-weights", "x2", "--synthesis", "fixed"], "takes no weights"),
        (["--target-mcse", "1e-7"], "past the limit"),
        (["--target", "absent.csv"], "no file"),
        (["--export", "draws.csv"], "Add --out"),
        (["--nonsense"], "No such option"),
    ],
)
def test_one_clear_line(cli, files, arguments, message):
    done = cli("fit", *files, *arguments, "--json")
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"x1,x2\n", "no rows"),
        (b"x1\n1\n", "lacks the covariate 'x2'"),
        (b"x1,x2\n1,low\n", "the trial has numbers"),
        (b"x1,x2,x2\n1,2,3\n", "2 columns named"),
        (b"x1,x2\n1,\n", "missing in every row"),
        (bytes(range(256)), "not text"),
    ],
)
def test_a_bad_target_file(cli, files, content, message):
    files[2].write_bytes(content)
    done = cli("fit", *files)
    assert done.status == 2
    assert message in done.err


@pytest.mark.parametrize(
    "options",
    [{"data": np.zeros((3, 3))}, {"sed": 1}, {"seed": -1}, {"M": 10.5}, {"formula": None}],
)
def test_bad_keywords(fit, options):
    with pytest.raises(pymim.InputError):
        fit(**options)
