"""Rare forms of the shell, each of which decides the tensor size. Bash itself says what is right."""

import subprocess

import pytest
import yaml

from tests.cli.running import deltactl

COMMAND = (
    "torchrun --nnodes 2 --nproc_per_node 8 pretrain_gpt.py --num-layers 24 --hidden-size 1024 --seq-length 2048"
    " --num-attention-heads 16 --vocab-size 32000 --global-batch-size 512 --tensor-model-parallel-size $TP"
)
FORMS = [
    "f() { declare TP=4; }; f",
    "f() { typeset -r TP=4; }; f",
    "f() { declare -g TP=4; }; f",
    "f() { declare -gx TP=4; }; f",
    "f() { declare -p TP; TP=4; }; f",
    "declare TP=4",
    "f() { local TP; X=${TP:-4}; }; f; TP=$X",
    "source declares.sh",
    "f() { source declares.sh; }; f",
    "f() { source declares.sh; X=$TP; }; f; TP=$X",
    "f() { bash declares.sh; }; f",
    'case 70b in "7*") TP=4;; *) TP=8;; esac',
    "case 70b in '7*' | 7\\*) TP=4;; esac",
    'case 70b in "*") TP=4;; esac',
    "case 70b in '7'*) TP=4;; esac",
    'case "7*" in "7*") TP=4;; esac',
    "P='7*'; case 70b in $P) TP=4;; esac",
    "P='7*'; case 70b in \"$P\") TP=4;; esac",
    "case 70b in [^7]*) TP=4;; esac",
    'M=70b; if [[ $M == "7*" ]]; then TP=4; fi',
    'M=70b; if [[ $M != "7*" ]]; then TP=4; fi',
    'M=70b; if [[ $M == "7"* ]]; then TP=4; fi',
    'M="7*"; if [ "$M" = "7*" ]; then TP=4; fi',
    'M=a-4; X=${M#"*-"}; if [ $X = 4 ]; then TP=4; fi',
    'M=a-4; TP=${M#*"-"}',
    "case a in a) X=1 ;& b) TP=4;; c) TP=8;; esac",
    "case a in a) X=1 ;& b) TP=4 ;& c) TP=8;; d) TP=1;; esac",
    "case b in a) X=1 ;& b) TP=4;; esac",
    "case a in a) X=1 ;;& b) TP=4;; *) TP=8;; esac",
    "case a in a) X=1 ;& b) TP=4 ;;& c) TP=1;; a) TP=8;; esac",
]


def init(folder, lines):
    (folder / "train.sh").write_text(f"#!/bin/bash\nTP=2\n{lines}\n{COMMAND}\n")
    return deltactl("init", folder / "train.sh")


@pytest.mark.parametrize("lines", FORMS)
def test_the_value_is_the_one_that_bash_gets(tmp_path, lines):
    (tmp_path / "declares.sh").write_text("declare TP=4\n")
    script = f"TP=2\n{lines}\necho $TP"
    printed = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    result = init(tmp_path, lines)
    assert result.exit_code == 0, result.stderr
    assert yaml.safe_load(result.stdout)["spec"]["parallelism"]["tensor"] == int(printed.split()[-1])


@pytest.mark.parametrize("pattern", ["[[:digit:]]*", "@(7b|70b)"])
def test_a_pattern_that_is_not_followed_leaves_the_value_open(tmp_path, pattern):
    result = init(tmp_path, f"M=70b; if [[ $M == {pattern} ]]; then TP=4; fi")
    assert result.exit_code == 2
    assert "tensor" in result.stderr
