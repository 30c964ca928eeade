"""The layouts of survey programs: which answer belongs to which task."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import statsmodels_choice as smc
from statsmodels_choice.conjoint import (
    join_answers,
    main_effects,
    read_choicemodelr,
    read_maxdiff,
    read_ngene,
    read_qualtrics,
)

from ..conftest import shared

IDS = {"groups": "task", "panel": "respondent"}
GRIP, PRICE = "Att 1 - Grip Type", "Att 2 - Price"
VERSION = "Version (0 = Fixed Task)"


def chosen(data, name):
    return data.loc[data.choice == 1, name].tolist()


def saved(frame, **options):
    return io.StringIO(frame.to_csv(index=False, **options))


def fit(data, formula=None, **options):
    formula = formula or main_effects(data)
    model = smc.ConditionalLogit.from_formula(formula, data, **IDS, **options)
    return model.fit(cov_type="cluster")


# ---- Lighthouse ----


def lighthouse():
    """Two versions of two tasks, a fixed task, and none (3) chosen once."""
    design = pd.DataFrame(
        {
            VERSION: [0, 0, 1, 1, 1, 1, 2, 2, 2, 2],
            "Task": [1, 1, 1, 1, 2, 2, 1, 1, 2, 2],
            "Concept": [1, 2] * 5,
            GRIP: [3, 2, 1, 2, 3, 1, 2, 3, 1, 3],
            PRICE: [2, 1, 1, 3, 2, 3, 3, 1, 2, 1],
        }
    )
    answers = pd.DataFrame(
        {
            "sys_RespNum": [7, 9],
            "Bat_Random1": [2, 1],
            "Bat_Fixed1": [1, 2],
            "Bat_Random2": [1, 3],
            "sys_CBCVersion_Bat": [2, 1],
        }
    )
    return design, answers


def test_lighthouse_needs_no_keyword():
    data = join_answers(*map(saved, lighthouse()))
    assert chosen(data, "alt") == [2, 1, 1, 3]
    assert chosen(data, GRIP)[:3] == [3, 1, 1]
    assert chosen(data, "opt_out") == [0, 0, 0, 1]
    assert data.attrs["dropped"]["fixed tasks"] == 2
    assert main_effects(data) == f"choice ~ C(Q({GRIP!r})) + C(Q({PRICE!r})) + opt_out"
    assert f"I(Q({PRICE!r}))" in main_effects(data, linear=PRICE)
    for tasks in ("Bat", ["Bat_Random2", "Bat_Random1"]):
        assert_frame_equal(join_answers(*lighthouse(), tasks), data)


@pytest.mark.parametrize("tasks", [["Bat_Fixed1"], {"Bat_Fixed1": 1}])
def test_a_fixed_task_has_none_although_nobody_chose_it_there(tasks):
    data = join_answers(*lighthouse(), tasks)
    assert chosen(data, GRIP) == [3, 2]
    assert data.opt_out.tolist() == [0, 0, 1] * 2


def test_version_0_may_be_given_to_everyone_or_be_an_ordinary_one():
    design, answers = lighthouse()
    design = design.rename(columns={VERSION: "Version"})
    data = join_answers(design, answers.assign(v=0), {"Bat_Fixed1": 1}, "v")
    assert chosen(data, GRIP) == [3, 2]
    from_zero = design[2:].assign(Version=design.Version - 1)
    data = join_answers(from_zero, answers.assign(v=[1, 0]), version="v")
    assert chosen(data, GRIP)[:3] == [3, 1, 1]


def test_fixed_tasks_beside_random_ones():
    design, answers = lighthouse()
    tasks = list(answers)[1:4]
    data = join_answers(design, answers, tasks)
    assert chosen(data, "task") == [1, 2, 3] * 2
    assert chosen(data, "fixed") == [0, 0, 1] * 2
    assert chosen(data, GRIP)[:3] == [3, 1, 3]
    # Older exports repeat the fixed task in each version, at the place where it came.
    random = design[2:].assign(Task=lambda d: 2 * d.Task - 1)
    copies = [design[:2].assign(**{VERSION: v, "Task": 2}) for v in (1, 2)]
    embedded = pd.concat([random, *copies]).rename(columns={VERSION: "Version"})
    assert chosen(join_answers(embedded, answers, tasks), GRIP)[:3] == [3, 3, 1]
    assert chosen(join_answers(embedded, answers), GRIP)[:2] == [3, 1]


def test_several_exercises():
    design, answers = lighthouse()
    expected = chosen(join_answers(design, answers), GRIP)
    answers = answers.assign(Ball_Random1=1, sys_CBCVersion_Ball=1)
    assert chosen(join_answers(design, answers), GRIP) == expected
    answers["Ball_Random2"] = 2
    with pytest.raises(smc.ChoiceDataError, match="2 exercises"):
        join_answers(design, answers)
    for option in ({"tasks": "Bat"}, {"version": "sys_CBCVersion_Bat"}):
        assert chosen(join_answers(design, answers, **option), GRIP) == expected


def test_names_that_contradict_the_call_are_refused():
    design, answers = lighthouse()
    for plan, tasks, message in [
        (design, {"Bat_Random2": 1}, "name says task 2"),
        (design, {"Bat_Fixed1": 2}, "name says fixed task 1"),
        (design[2:], {"Bat_Fixed1": 1}, "of fixed tasks the design has none"),
        (design[design.Task == 1], None, "answers random task 2"),
    ]:
        with pytest.raises(smc.ChoiceDataError, match=message):
            join_answers(plan, answers, tasks)


# ---- Labels of levels ----

LABELS = {"Grip Type": ["rubber", "None", "cork"], "Price": [9.5, 20, 35]}


@pytest.mark.parametrize(
    "form",
    [
        dict,
        pd.DataFrame,
        lambda table: saved(pd.DataFrame(table), sep=";", decimal=","),
        lambda table: io.StringIO(pd.DataFrame(table).to_csv()),
        lambda table: {k: dict(enumerate(v, 1)) for k, v in reversed(table.items())},
    ],
)
def test_labels_replace_codes(form):
    data = join_answers(*lighthouse(), levels=form(LABELS))
    assert chosen(data, "Grip Type")[:3] == ["cork", "rubber", "rubber"]
    assert chosen(data, "Price")[:3] == [9.5, 20, 9.5]
    assert data["Grip Type"].cat.categories.tolist() == LABELS["Grip Type"]
    assert main_effects(data) == "choice ~ Q('Grip Type') + Price + opt_out"
    assert not data.attrs["level_codes"]


def test_labels_under_names_of_their_own():
    table = dict(zip(["grip", "cost"], LABELS.values(), strict=True))
    data = join_answers(*lighthouse(), levels=table)
    assert chosen(data, "cost")[:3] == [9.5, 20, 9.5]
    one = join_answers(
        *lighthouse(), levels=io.StringIO("Price\nvery low\nso so\nhigh")
    )
    assert chosen(one, "Price")[:2] == ["very low", "so so"]


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ({"Price": [1, 2]}, "2 labels for 'Att 2 - Price'.*none for its '3'"),
        ({"Price": ["a", None, "c"]}, "none for its '2'"),
        ({"Prize": [1, 2, 3]}, "no such attribute"),
        ({"a": [1, 2, 3], "b": [1, 2, 3, 4]}, "no such attribute"),
    ],
)
def test_faulty_labels(levels, message):
    with pytest.raises(smc.ChoiceDataError, match=message):
        join_answers(*lighthouse(), levels=levels)


def test_a_fit_takes_the_first_label_for_its_base_and_points_out_codes():
    rng = np.random.default_rng(0)
    design = pd.DataFrame(np.ndindex(30, 2), columns=["Task", "Concept"]) + 1
    design[[GRIP, PRICE]] = rng.integers(1, 4, (60, 2))
    answers = {f"Bat_Random{t}": rng.integers(1, 4, 20) for t in range(1, 31)}
    coded = join_answers(design, answers)
    labels = {"grip": ["z", "y", "x"], "price": ["$30", "$20", "$5"]}
    params = fit(join_answers(design, answers, levels=labels)).params
    assert params.index[0] == "grip[T.y]"
    assert_allclose(params, fit(coded).params)
    spare = join_answers(design, answers, levels={"Grip Type": list("zyxw")})
    assert_allclose(fit(spare).params, params)
    with pytest.warns(smc.ChoiceDataWarning, match="straight line"):
        fit(coded, f"choice ~ Q({GRIP!r}) + opt_out")


def test_one_small_quantity_is_no_level_code():
    design, answers = lighthouse()
    design = design.rename(columns={GRIP: "litres", PRICE: "price"})
    assert len(join_answers(design, answers).attrs["level_codes"]) == 2
    data = join_answers(design.assign(price=10 * design.price), answers)
    assert main_effects(data) == "choice ~ litres + price + opt_out"


# ---- Other designs and answers ----

PLAN = {"task": [1, 1, 2, 2], "alt": [1, 2, 1, 2], "price": [3, 4, 5, 6]}
PICKS = {"c1": [1, 2], "c2": [2, 2]}


def test_columns_in_alphabetical_order():
    design = {"set": np.arange(22) // 2 + 1, "alt": [1, 2] * 11, "x": range(22)}
    answers = {f"Q{t}": [1 + (t > 9)] for t in range(1, 12)}
    with pytest.warns(smc.ChoiceDataWarning, match="alphabetical order"):
        data = join_answers(design, answers, sorted(answers))
    assert chosen(data, "x") == [*range(0, 18, 2), 19, 21]
    assert_frame_equal(join_answers(design, answers), data)


def test_answers_that_record_their_tasks():
    design = pd.DataFrame({"Survey": [1] * 4 + [2] * 4, "x": range(8)})
    design["Choice Set"], design["Choice ID"] = np.arange(8) // 2 + 1, [1, 2] * 4
    answers = {"task1": [4, 1], "task2": [3, 2], "choice1": [1, 2], "choice2": [2, 2]}
    assert chosen(join_answers(design, answers), "x") == [6, 5, 1, 3]
    assert chosen(join_answers(design, answers, {"choice2": 2}), "x") == [5, 3]
    answers["Survey"] = [2, 1]
    assert chosen(join_answers(design, answers), "x") == [6, 5, 1, 3]
    assert chosen(join_answers(design, answers, shown=False), "x") == [4, 7, 1, 3]
    with pytest.raises(smc.ChoiceDataError, match="their version .* no such"):
        join_answers(design, answers | {"Survey": [1, 1]})


def test_cbctools_names():
    design = pd.DataFrame(np.ndindex(2, 2, 2), columns=["respID", "qID", "altID"]) + 1
    design = design.assign(obsID=np.arange(8) // 2 + 1, profileID=3, x=range(8))
    answers = {"respID": [2, 1, 2], "cbc_q1": [1, 2, 2], "cbc_q2": [2, 2, 1]}
    data = join_answers(design, answers)
    assert chosen(data, "x") == [4, 7, 1, 3, 5, 6]
    assert data.attrs["attributes"] == ["x"]
    blocked = design.assign(blockID=3 - design.respID)
    answers["blockID"] = answers.pop("respID")
    assert chosen(join_answers(blocked, answers), "x") == [0, 3, 5, 7, 1, 2]


def test_visitors_without_id_or_answers_are_counted():
    text = "when,id,c1,c2\n9:00,,,\n9:10,4,,\n9:20,4,2,1\n"
    with pytest.warns(smc.ChoiceDataWarning, match=r"2 rows \(2, 3\) with no answers"):
        data = join_answers(PLAN, io.StringIO(text), list(PICKS))
    assert chosen(data, "price") == [4, 5]
    assert data.attrs["dropped"]["rows without id or answers"] == 2
    with pytest.raises(smc.ChoiceDataError, match="empty on 1 row with answers"):
        join_answers(PLAN, io.StringIO("id,c1,c2\n,1,1\n3,1,1"), list(PICKS))


# ---- Dual response ----


@pytest.mark.parametrize(
    ("yes", "no", "opt_out", "doubt"),
    [
        ("Yes", "No", None, False),
        ("Yes, I would", "No, I would not", None, False),
        (1, 0, None, False),
        (True, False, None, False),
        (1, 2, None, True),
        (2, 1, 1, False),
        ("buy", "pass", "pass", False),
    ],
)
def test_dual_response(yes, no, opt_out, doubt):
    answers = saved(pd.DataFrame(PICKS | {"b1": [no, yes], "b2": [yes, no]}))
    options = {"dual": ["b1", "b2"], "opt_out": opt_out}
    if doubt:
        with pytest.warns(smc.ChoiceDataWarning, match="'2' was read as 'would not"):
            data = join_answers(PLAN, answers, list(PICKS), **options)
    else:
        data = join_answers(PLAN, answers, list(PICKS), **options)
    first = data[data.respondent == 1]
    assert first[
        ["task", "alt", "choice", "opt_out", "follow_up"]
    ].T.values.tolist() == [
        [1, 1, 3, 3, 2, 2, 4, 4],
        [1, 2, 1, 3, 1, 2, 2, 3],
        [1, 0, 0, 1, 0, 1, 1, 0],
        [0, 0, 0, 1, 0, 0, 0, 1],
        [0, 0, 1, 1, 0, 0, 1, 1],
    ]


def test_lighthouses_dual_response_with_a_skipped_follow_up():
    design, answers = lighthouse()
    answers = answers.assign(
        Bat_Random2=1, Bat_Random1_none=[2, 1], Bat_Random2_none=[None, 2]
    )
    with pytest.warns(smc.ChoiceDataWarning, match="follow-up has no answer in 1 task"):
        data = join_answers(design, answers, dual=True)
    assert chosen(data, "opt_out") == [0, 1, 0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"opt_out": "b1"}, "is a column.*dual="),
        ({"opt_out": ["b1", "b2"]}, "is a column.*dual="),
        ({"dual": ["b1"]}, "1 column for 2 tasks"),
        ({"dual": ["c1", "c2"]}, "other than the tasks'"),
        ({"dual": ["b1", "b2"]}, "'Maybe'.*opt_out="),
        ({"dual": ["b1", "b2"], "opt_out": "Never"}, "opt_out is 'Never'"),
    ],
)
def test_faulty_dual_responses(options, message):
    answers = PICKS | {"b1": ["No", "Yes"], "b2": ["Maybe", "No"]}
    with pytest.raises(ValueError, match=message):
        join_answers(PLAN, answers, list(PICKS), **options)


# ---- Qualtrics ----

HULLS = {1: ["oak", "ash"], 2: ["steel", "glass"]}


def table(task, order=(1, 2), heads="AB", ask="Which boat?"):
    fields = "".join(f"\n[Field-K-{task}-{p}-1]" for p in order)
    return f"{ask}\nBoat {heads[0]}\nBoat {heads[1]}\n[Field-K-{task}-1]{fields}"


def export(texts, *answers):
    """Write an export in which each person's answers are letters, or - for none."""
    fields = {f"K-{t}-1": "Hull" for t in HULLS}
    fields |= {f"K-{t}-{p}-1": HULLS[t][p - 1] for t in HULLS for p in (1, 2)}
    names = [*texts, *fields]
    words = {"A": "Boat A", "B": "Boat B", "-": "", "Y": "Yes", "N": "No"}
    rows = [[*texts.values(), *fields], [f'{{"ImportId":"{n}"}}' for n in names]]
    rows += [[*(words.get(a, a) for a in row), *fields.values()] for row in answers]
    return saved(pd.DataFrame(rows, columns=names))


def test_texts_give_the_task_and_the_order_of_profiles():
    texts = {"Q1": table(2, (2, 1)), "Q2": table(1)}
    for responses in (None, ["Q1", "Q2"], {"Q1": 2, "Q2": 1}):
        data = read_qualtrics(export(texts, "AA", "BB"), responses)
        assert chosen(data, "Hull") == ["glass", "oak", "steel", "ash"]
        assert chosen(data, "alt") == [1, 1, 2, 2]
        assert chosen(data, "profile") == [2, 1, 1, 2]
    with pytest.raises(smc.ChoiceDataError, match="'Q1' for task 1.*shows task 2"):
        read_qualtrics(export(texts, "AA"), {"Q1": 1})


def test_a_swap_is_not_undone_twice():
    headed = {"Q1": table(1, (2, 1), heads="BA")}
    assert chosen(read_qualtrics(export(headed, "A", "B")), "Hull") == ["oak", "ash"]
    swapped = export({"Q1": table(1, (2, 1))}, "A", "B")
    data = read_qualtrics(swapped, {"Q1": 1}, labels=["Boat B", "Boat A"])
    assert chosen(data, "Hull") == ["ash", "oak"]


def test_arms_and_repeats():
    texts = {"Q1": table(1), "Q2": table(1, (2, 1)), "Q3": table(2), "Q4": table(1)}
    with pytest.warns(smc.ChoiceDataWarning, match=r"1 task of 1 .* 8 tasks of 9"):
        data = read_qualtrics(export(texts, "A-BA", "-ABA", "B-A-"))
    assert chosen(data, "Hull")[:6] == ["oak", "glass", "oak", "ash", "glass", "oak"]
    assert chosen(data, "task") == [1, 2, 3, 1, 2, 3, 1, 2]
    assert chosen(data, "repeat") == [0, 0, 1, 0, 0, 1, 0, 0]
    assert chosen(data, "original_task")[:3] == [1, 2, 1]


def test_doubtful_questions_are_pointed_out():
    rating = {"Q1": table(1), "Q2": table(1, ask="Rate the first.")}
    mixed = {"Q1": table(1) + "[Field-K-1-1-2][Field-K-2-2-2]"}
    cut = dict.fromkeys(["Q1", "Q2"], "Which of these two boats would you...")
    for source, responses, message in [
        (export(rating, "A7"), None, r"Left out 1 question \('Q2'\)"),
        (export(rating, "A1"), None, "different wordings"),
        (export(mixed, "A"), None, "mixes the fields"),
        (export(cut, "AB"), ["Q1", "Q2"], "cut short.*assumed"),
    ]:
        with pytest.warns(smc.ChoiceDataWarning, match=message):
            assert chosen(read_qualtrics(source, responses), "Hull")[0] == "oak"
    assert len(read_qualtrics(export(cut, "AB"), {"Q1": 1, "Q2": 2})) == 4
    with pytest.raises(smc.ChoiceDataError, match="responses="):
        read_qualtrics(export(cut, "AB"))


def test_qualtrics_with_a_dual_response_and_an_order_of_levels():
    texts = {"Q1": table(1, (2, 1)), "B1": "Really?", "Q2": table(2), "B2": table(2)}
    order = ["steel", "oak", "glass", "ash"]
    data = read_qualtrics(
        export(texts, "AYBN"), dual=["B1", "B2"], levels={"Hull": order}
    )
    assert chosen(data, "Hull")[:3] == ["ash", "ash", "glass"]
    assert chosen(data, "profile") == [2, 2, 2, 3]
    assert data.Hull.cat.categories.tolist() == order


# ---- ChoiceModelR ----

BODY = ["4,1,1,5,2", "4,1,2,6,0", "4,2,1,7,1", "4,2,2,5,0"]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"","","","","a",""', '"{}",{}'),
        ('"","","","","",""', '"{}",{}'),
        ('"","","","a",""', "{1}"),
        ('"id","set","alt","a","y"', '"{}",{}'),
    ],
)
def test_choicemodelr_as_r_writes_it(header, row):
    text = "\n".join([header, *(row.format(i, r) for i, r in enumerate(BODY, 1))])
    data = read_choicemodelr(io.StringIO(text))
    assert chosen(data, "respondent") == [4, 4]
    assert chosen(data, data.columns[-1]) == [6, 7]


def test_choicemodelrs_none_follows_its_own_set():
    text = "1,1,1,5,3\n1,1,2,6,0\n1,2,1,5,3\n1,2,2,6,0\n1,2,3,7,0"
    data = read_choicemodelr(io.StringIO(text), opt_out=True)
    assert chosen(data, "opt_out") == [1, 0]


def test_a_decimal_comma_on_every_row_is_no_row_name():
    with pytest.raises(smc.ChoiceDataError, match="5 cells, but the header has 4"):
        join_answers(PLAN, io.StringIO("id,w,c1,c2\n1,1,2,1,2\n2,2,1,1,1"), list(PICKS))


# ---- Ngene ----

NGENE = """\
Design\tChoice situation\tcar.time\tcar.toll\tbus.time\tbus.time*car.toll\tBlock\t
1\t1\t10\t1.5\t20\t30\t2\t
1\t2\t15\t2\t25\t50\t1\t
2\t1\t30\t1\t40\t40\t1\t
||||||||||
design
;alts = car*, stay, bus* ? the second has no attributes
;rows = 2$
"""


def test_ngene():
    design = read_ngene(io.StringIO(NGENE), design=1)
    assert design.to_dict("list") == {
        "block": [1, 1, 1, 2, 2, 2],
        "set": [2, 2, 2, 1, 1, 1],
        "alt": ["car", "stay", "bus"] * 2,
        "time": [15, 0, 25, 10, 0, 20],
        "toll": [2, 0, 0, 1.5, 0, 0],
        "opt_out": [0, 1, 0] * 2,
    }
    data = join_answers(design, {"block": [2, 1], "Q1": [3, 1]})
    assert chosen(data, "time") == [20, 15]
    with pytest.raises(smc.ChoiceDataError, match="2 designs"):
        read_ngene(io.StringIO(NGENE))
    with pytest.raises(smc.ChoiceDataError, match="cut short"):
        read_ngene(io.StringIO(NGENE[:100]))


# ---- MaxDiff ----


def test_maxdiff():
    design = "Version,Set,Item1,Item2,Item3\n1,1,4,2,1\n1,2,3,1,4\n2,1,2,3,4\n2,2,1,2,3"
    answers = {"sys_MXDVersion_M": [2, 1], "M_1_b": [4, 1], "M_1_w": [2, 4]}
    answers |= {"M_2_b": [1, 3], "M_2_w": [3, None]}
    with pytest.warns(smc.ChoiceDataWarning, match="1 task of 1 respondent"):
        data = read_maxdiff(io.StringIO(design), answers, items=list("wxyz"))
    assert "".join(data.item) == "xyzwxyzxw"
    assert data.choice.tolist() == [-1, 0, 1, 1, 0, -1, -1, 0, 1]
    places = {"version": [1], "b1": [1], "w1": [3], "b2": [2], "w2": [1]}
    options = {"best": ["b1", "b2"], "worst": ["w1", "w2"]}
    data = read_maxdiff(io.StringIO(design), places, positions=True, **options)
    assert chosen(data, "item") == [4, 1]
    with pytest.raises(smc.ChoiceDataError, match="no item of its set"):
        read_maxdiff(io.StringIO(design), places, **options)


# ---- Public studies ----


def study(name):
    return [shared(f"surveys/{name}_{part}.csv.gz") for part in ("design", "answers")]


def test_solar_holdout():
    files = study("lighthouse")
    holdout = join_answers(*files, ["System_Fixed1"])
    none = holdout.opt_out == 1
    predicted = fit(join_answers(*files)).predict(holdout)
    assert_allclose(predicted[none], 0.117, atol=5e-4)
    assert holdout.choice[none].mean() == pytest.approx(1 / 6)


@pytest.mark.slow
def test_chocolate_by_version_and_by_task():
    design, path = study("chocolate")
    answers = pd.read_csv(path)
    data = join_answers(design, path, dual=True, shown=False)
    noes = (answers.filter(like="dual") == "No").sum(axis=None)
    assert sum(chosen(data, "opt_out")) == np.sum(noes)
    by_task = join_answers(design, answers.drop(columns="version"), dual=True)
    assert_frame_equal(by_task, data[by_task.columns], check_dtype=False)


@pytest.mark.slow
def test_housing_effects():
    with pytest.warns(smc.ChoiceDataWarning, match="no answer"):
        data = read_qualtrics(shared("surveys/qualtrics_housing.csv.gz"))
    params = fit(data[data["repeat"] == 0]).params
    found = params.filter(regex="Open field|Parking lot|None of")
    assert_allclose(found, [0.81, 1.00, -0.36], atol=0.005)


def test_ngenes_own_file():
    design = read_ngene(shared("surveys/drives.ngd"))
    assert design.groupby("block").set.nunique().tolist() == [12] * 5
    first = design.loc[design.set == 1, "alt":].to_numpy().tolist()
    assert first == [[1, 20, 100, 25], [2, 60, 100, 0]]
