"""Survey files, as people save them."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import statsmodels_choice as smc
from statsmodels_choice.conjoint import (
    join_answers,
    make_design,
    read_choicemodelr,
    read_qualtrics,
)

TASKS = ["Q1", "Q2", "Q3"]
IDS = {"groups": "task", "panel": "respondent"}
LEVELS = {"brand": ["Café", "None", "Uno, Ltd"], "price": [1.5, 2.25, 10.0]}


def survey(n=8, answers=2):
    """Return a design, the answers, and the long data written out by loops."""
    rng = np.random.default_rng(0)
    plan = [
        [v, t, c, *(rng.choice(levels).item() for levels in LEVELS.values())]
        for v in (1, 2)
        for t in (1, 2, 3)
        for c in (1, 2)
    ]
    wide, long = [], []
    for i in range(n):
        picks = rng.integers(1, answers + 1, 3)
        wide.append([101 + i, 2 - i % 2, *picks, 20 + i])
        long += [
            [101 + i, t, c, int(picks[t - 1] == c), *rest]
            for v, t, c, *rest in plan
            if v == 2 - i % 2
        ]
    return (
        pd.DataFrame(plan, columns=["Version", "Task", "Concept", *LEVELS]),
        pd.DataFrame(wide, columns=["sys_RespNum", "ver", *TASKS, "age"]),
        pd.DataFrame(long, columns=["respondent", "task", "alt", "choice", *LEVELS]),
    )


def export(long, headers=3, letter="F"):
    """Write long data as Qualtrics does, with the attributes in changing order."""
    rows = []
    for person, own in long.groupby("respondent"):
        row = {"ResponseId": person, "Status": 0, "brand": "own"}
        for task, shown in own.groupby("task"):
            row[f"Q{task}"] = shown.choice.argmax() + 1 if shown.choice.any() else 3
            for a, name in enumerate(list(LEVELS)[:: person % 2 * 2 - 1], 1):
                row[f"{letter}-{task}-{a}"] = name + " " * (person % 3)
                for p, level in enumerate(shown[name], 1):
                    row[f"{letter}-{task}-{p}-{a}"] = level
        rows.append(row)
    frame = pd.DataFrame(rows).astype(object)
    texts = {n: "Which one,\nif any?" if n in TASKS else n for n in frame}
    ids = {n: f'{{"ImportId":"{n}"}}' for n in frame}
    frame = pd.concat([pd.DataFrame([texts, ids][: headers - 1]), frame])
    old = {"ResponseId": "V1", "Status": "V7"}
    return frame.rename(columns=old if headers == 2 else {}).reset_index(drop=True)


def packed(frame, kind):
    out = io.BytesIO()
    if kind == "xlsx":
        frame.to_excel(out, index=False)
    else:
        with zipfile.ZipFile(out, "w") as archive:
            archive.writestr("survey.csv", frame.to_csv(index=False))
    return out.getvalue()


SAVED = {
    "plain": lambda f: f.to_csv(index=False).encode(),
    "bom": lambda f: f.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"),
    "utf16": lambda f: f.to_csv(index=False, sep="\t").encode("utf-16"),
    "european": lambda f: (
        f.infer_objects().to_csv(index=False, sep=";", decimal=",").encode()
    ),
    "title": lambda f: ("My survey\n\n" + f.to_csv(index=False) + ",,\n\n").encode(),
    "spaces": lambda f: (
        f.map(lambda v: f" {v}\xa0").rename(columns=" {} ".format).to_csv().encode()
    ),
    "zip": lambda f: packed(f, "zip"),
    "xlsx": lambda f: packed(f, "xlsx"),
}


def check(found, expected):
    assert_frame_equal(
        found[expected.columns], expected.reset_index(drop=True), check_dtype=False
    )


def saved(frame, kind="plain"):
    return io.BytesIO(SAVED[kind](frame))


@pytest.mark.parametrize("kind", SAVED)
def test_files_as_people_save_them(kind, tmp_path):
    design, answers, long = survey()
    (path := tmp_path / "design").write_bytes(
        SAVED[kind](design.sample(frac=1, random_state=0))
    )
    found = join_answers(path, saved(answers, kind), tasks=TASKS, version="ver")
    check(found, long.assign(age=long.respondent - 81))
    for headers, letter in ((2, "F"), (3, "K")):
        check(read_qualtrics(saved(export(long, headers, letter), kind), TASKS), long)


def test_frames_give_the_same_and_are_not_changed():
    design, answers, long = survey()
    before, raw = answers.copy(), export(long)
    check(join_answers(design, answers.set_index("sys_RespNum"), TASKS), long)
    assert_frame_equal(answers, before)
    found = read_qualtrics(raw, {"Q3": 3}, ["brand"])
    check(found, long[long.task == 3].assign(brand_respondent="own"))


@pytest.mark.parametrize("n_texts", [1, 2])
def test_answers_under_several_header_rows(n_texts):
    design, answers, long = survey()
    extra = [dict.fromkeys(answers, text) for text in ("Which?", '{"ImportId":"QID1"}')]
    answers = pd.concat([pd.DataFrame(extra[:n_texts]), answers])
    check(join_answers(design, saved(answers), TASKS), long)


def test_a_code_page_is_named_or_warned_of():
    design, answers, long = survey()
    raw = design.to_csv(index=False).encode("cp1252")
    with pytest.warns(smc.ChoiceDataWarning, match="not UTF-8.*'Café'"):
        check(join_answers(io.BytesIO(raw), answers, TASKS), long)
    check(join_answers(io.BytesIO(raw), answers, TASKS, encoding="cp1252"), long)


def test_a_stray_byte_spoils_no_other_text():
    design, answers, long = survey()
    raw = design.to_csv(index=False).encode().replace("é".encode(), b"\xe9", 1)
    with pytest.warns(smc.ChoiceDataWarning, match="not UTF-8"):
        check(join_answers(io.BytesIO(raw), answers, TASKS), long)


def test_a_workbook_may_hold_both_tables(tmp_path):
    design, answers, long = survey()
    with pd.ExcelWriter(path := tmp_path / "survey.xlsx") as book:
        design.to_excel(book, sheet_name="design", index=False)
        answers.to_excel(book, sheet_name="answers", index=False)
    check(join_answers(path, path, TASKS), long)


@pytest.mark.parametrize(("price", "sep"), [("1,500", ","), ("1.500", ";")])
def test_an_ambiguous_number_is_not_guessed(price, sep):
    design, answers, _ = survey()
    text = design.assign(price=["900", price] * 6).to_csv(index=False, sep=sep)
    with pytest.warns(smc.ChoiceDataWarning, match="decimals or thousands"):
        found = join_answers(io.StringIO(text), answers, TASKS)
    assert set(found.price) == {"900", price}


def test_what_is_left_out_is_counted():
    design, answers, long = survey()
    answers.loc[0, TASKS], answers.loc[1, "Q3"], answers.loc[2, "ver"] = (
        np.nan,
        -99,
        np.nan,
    )
    left = long.query("respondent > 103 or respondent == 102 and task < 3")
    text = "4 tasks of 2 .*no answer.*3 tasks of 1 .*left for 2 .*17 tasks of 24"
    with pytest.warns(smc.ChoiceDataWarning, match=text):
        found = join_answers(design, answers, TASKS)
    check(found, left)
    assert list(found.attrs["dropped"].values()) == [4, 3, 2]
    raw = export(long)
    raw.loc[2, TASKS], raw.loc[3, "Q3"] = "", ""
    raw.loc[4, raw.columns.str.startswith("F-")] = ""
    with pytest.warns(smc.ChoiceDataWarning, match=text):
        check(read_qualtrics(saved(raw), TASKS), left)


def test_none_answers_get_a_row():
    design, answers, long = survey(40, answers=3)
    with pytest.warns(smc.ChoiceDataWarning, match="read as 'none of these'"):
        found = join_answers(design, answers, TASKS)
    check(found[found.opt_out == 0].reset_index(), long)
    none = found[found.opt_out == 1]
    assert none.choice.tolist() == (answers[TASKS] == 3).to_numpy().ravel().tolist()
    assert set(none.alt) == {3}
    for code, option in ((3, True), ("None of these", None), (0, 0), (99, 99)):
        told = saved(answers.replace({name: {3: code} for name in TASKS}))
        assert_frame_equal(join_answers(design, told, TASKS, opt_out=option), found)
    check(read_qualtrics(export(long), TASKS, opt_out=True), found[[*long, "opt_out"]])
    spare = design[design.Concept == 2].assign(Concept=3, brand=None, price=np.nan)
    own = pd.concat([design.assign(opt_out=0), spare.assign(opt_out=1)])
    check(join_answers(saved(own), answers, TASKS), found)
    zeros = join_answers(design, answers, TASKS, opt_out=True, fill={"price": 0})
    assert set(zeros.price[zeros.opt_out == 1]) == {0}
    fits = [
        smc.ConditionalLogit.from_formula(
            "choice ~ brand + price + opt_out", d, **IDS
        ).fit()
        for d in (found, zeros)
    ]
    assert_allclose(fits[0].params[:3], fits[1].params[:3], rtol=1e-6)
    with pytest.raises(smc.ChoiceDataError, match="'3' in 'Q.*names no alternative"):
        join_answers(design, answers, TASKS, opt_out=False)


@pytest.mark.parametrize(
    ("texts", "labels"),
    [
        (["Candidate 1", "Candidate 2"], None),
        (["Flat A", "flat b"], None),
        (["1.0", "02"], None),
        (["left", "right"], True),
        ([2, 1], True),
    ],
)
def test_answers_as_text(texts, labels):
    long = survey()[2]
    raw = export(long)
    raw.loc[2:, TASKS] = raw.loc[2:, TASKS].map(lambda n: texts[n - 1])
    check(read_qualtrics(raw, TASKS, labels=labels and texts), long)


@pytest.mark.parametrize("labels", [None, ["shop", "online"]])
def test_our_own_designs_come_back(labels):
    options = {"opt_out": True, "labels": labels, "n_respondents": 6, "n_starts": 1}
    data = make_design(LEVELS, 6, n_blocks=2, **options)
    picks = np.random.default_rng(0).integers(3, size=(6, 3))
    expected = data.assign(choice=np.eye(3, dtype=int)[picks].ravel())
    by_label = pd.DataFrame(data.alt[:3].to_numpy()[picks], columns=TASKS)
    by_number = pd.DataFrame(picks + 1, columns=TASKS).assign(v=[1, 2] * 3)
    check(join_answers(data, by_label, TASKS), expected)
    for design in (data, data[data.respondent <= 2].drop(columns="respondent")):
        check(join_answers(design, by_number, TASKS, "v"), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, a: (d, a.assign(Q2=7)), "'7' in 'Q2' names no alternative, in 8"),
        (lambda d, a: (d, a.assign(Q2=a.Q2 - 1)), "'0' in 'Q2'"),
        (lambda d, a: (d, a.assign(Q2="1,2")), "'1,2' in 'Q2'"),
        (lambda d, a: (d, a.assign(Q2=-1)), "'-1' in 'Q2'"),
        (lambda d, a: (d, a.assign(ver=3)), "'ver' is '3' for 8 respondents"),
        (lambda d, a: (d, a.drop(columns="ver")), "version="),
        (lambda d, a: (d, a.drop(columns="Q2")), "'Q2', but there is no such"),
        (lambda d, a: (d, a.iloc[[0, 0, 1]]), "repeats for 1 respondent"),
        (lambda d, a: (d, a.iloc[:0]), "no respondents"),
        (lambda d, a: (d[d.Task < 3], a), "a version of the design has 2"),
        (lambda d, a: (d.iloc[[0, *range(12)]], a), "repeats an 'Concept'"),
        (lambda d, a: (d.drop(columns="Concept"), a), "design_ids="),
    ],
)
def test_faults_are_named(change, message):
    with pytest.raises(smc.ChoiceDataError, match=message):
        join_answers(*map(saved, change(*survey()[:2])), TASKS)


def test_faults_of_exports_are_named():
    raw = export(survey()[2])
    text = raw.to_csv(index=False)
    both = raw.join(raw.filter(like="F-").rename(columns=lambda n: "G" + n[1:]))
    for source, tasks, message in [
        (raw, TASKS[:2], "the export has 3 tasks"),
        (raw[TASKS], TASKS, "no columns such as F-1-1"),
        (raw.drop(columns="F-2-2-1"), TASKS, "lacks the conjoint field 2-2-1"),
        (both, TASKS, "letter="),
        (raw.assign(**{"F-1-1": raw["F-1-2"]}), TASKS, "twice"),
        (io.StringIO(text + '9,"cut'), TASKS, "Row 12 .*cut short"),
        (io.StringIO(text + "1," * 50), TASKS, "Row 12 .*51 cells"),
        (io.BytesIO(packed(raw, "zip")[:99]), TASKS, "damaged"),
        (io.StringIO(""), TASKS, "empty"),
    ]:
        with pytest.raises(smc.ChoiceDataError, match=message):
            read_qualtrics(source, tasks)
    raw.loc[3, "Status"] = "Survey Preview"
    with pytest.warns(smc.ChoiceDataWarning, match=r"1 respondent \(102\) as previews"):
        read_qualtrics(raw, TASKS)


def first_row_numbers(long):
    picks = (
        (long.alt * long.choice).groupby([long.respondent, long.task]).transform("sum")
    )
    return long.drop(columns="choice").assign(y=picks.replace(0, 3) * (long.alt == 1))


def test_choicemodelrs_response_is_fitted():
    long = survey(30)[2]
    theirs, build = first_row_numbers(long), smc.ConditionalLogit.from_formula
    expected = build("choice ~ price", long, **IDS).fit().params
    shuffled = theirs.sample(frac=1, random_state=0)
    assert_allclose(
        build("y ~ price", shuffled, alt="alt", **IDS).fit().params, expected
    )
    with pytest.warns(smc.ChoiceDataWarning, match="position of the chosen row"):
        assert_allclose(build("y ~ price", theirs, **IDS).fit().params, expected)
    with pytest.raises(smc.ChoiceDataError, match="must mark the chosen"):
        build("y ~ price", theirs.assign(y=2 * (long.alt == 1)), **IDS)


def test_choicemodelrs_none_and_bare_files():
    design, answers, long = survey(30, answers=3)
    theirs = first_row_numbers(long)
    with pytest.raises(smc.ChoiceDataError, match="read_choicemodelr"):
        smc.ConditionalLogit.from_formula("y ~ price", theirs, alt="alt", **IDS)
    expected = join_answers(design, answers, TASKS, opt_out=True)[[*long, "opt_out"]]
    check(read_choicemodelr(theirs, opt_out=True), expected)
    check(read_choicemodelr(io.StringIO(theirs.to_csv()), opt_out=True), expected)
    bare = io.StringIO(theirs.to_csv(sep=" ", header=False, index=False))
    renamed = expected.rename(columns={"brand": "x1", "price": "x2"})
    check(read_choicemodelr(bare, opt_out=True), renamed)
    with pytest.raises(smc.ChoiceDataError, match="not 0 after the first row"):
        read_choicemodelr(theirs.assign(y=long.choice))
