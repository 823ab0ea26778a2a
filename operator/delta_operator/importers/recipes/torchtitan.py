"""A job from a torchtitan TOML recipe. What it leaves out has torchtitan's default."""

import re
import tomllib
from math import prod
from typing import Any

from delta_operator.api.quoting import quote
from delta_operator.files.documents import MAX_DEPTH, UnreadableFile
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.recipes.recipe import Recipe, flattened, value_of
from delta_operator.importers.recipes.torchtitan_flavors import shape_of
from delta_operator.importers.recipes.torchtitan_pipeline import read_pipeline
from delta_operator.importers.source import Source

_TABLES = re.compile(r"^[ \t]*\[ *(model|training|parallelism|job) *\][ \t]*(#.*)?$", re.MULTILINE)
# The parser's time and memory grow with the square of a key's parts.
_DEEP_KEY = re.compile(rf"""(?:^\[*|[{{,])(?:[-\w"' \t]+\.){{{MAX_DEPTH}}}""", re.MULTILINE)
_DEGREES = {
    "parallelism.tensor": "parallelism.tensor_parallel_degree",
    "parallelism.pipeline": "parallelism.pipeline_parallel_degree",
    "parallelism.context": "parallelism.context_parallel_degree",
    "parallelism.expert": "parallelism.expert_parallel_degree",
}
_REPLICATE = "parallelism.data_parallel_replicate_degree"
_SHARD = "parallelism.data_parallel_shard_degree"
_THE_REST = -1
# Earlier releases had other names, and no table for the parallelism.
_RENAMED = {
    r"training\.batch_size": "training.local_batch_size",
    r"training\.data_parallel_degree": _SHARD,
    r"(?:training|experimental)\.((?:data|tensor|pipeline|context|expert)_parallel_\w+)": r"parallelism.\1",
}
_UNCOUNTABLE = {
    r"fault_tolerance\.enable": "replicas that come and go",
    r"hf_transformers\.model": "a model that the recipe only names",
}
_APPROXIMATED = {
    r"training\.enable_cpu_offload": "offloading is not counted.",
    r"experimental\.custom_(import|args_module|model_path)|job\.custom_config_module": "that code was not read.",
}
_HARMLESS = (
    r"(job|profiling|metrics|optimizer|lr_scheduler|checkpoint|compile|comm|memory_estimation|validation|debug|float8"
    r"|mx|quantize|fault_tolerance|activation_checkpoint|training\.dataloader)\..*"
    r"|model\.(hf_assets_path|tokenizer_path|print_after_conversion|norm_type|use_flex_attn|attn_mask_type)"
    r"|training\.(dataset|dataset_path|max_norm|steps|warmup_steps|gc_\w+|compile|seed|deterministic|dtype)"
    r"|\w+\.((en|dis)able_loss_parallel|enable_async_tensor_parallel|enable_compiled_autograd)"
    r"|parallelism\.(context_parallel_(load_balancer|rotate_method)|pipeline_parallel_\w+|module_fqns_per_model_part)"
)


def is_recipe(text: str) -> bool:
    """Whether a text has torchtitan's tables. It may still be bad TOML, which `read` reports."""
    tables = {match[1] for match in _TABLES.finditer(text)}
    return "parallelism" in tables or bool(tables and re.search(r"^\s*(flavor|seq_len)\s*=", text, re.MULTILINE))


def read(source: Source, draft: Draft) -> None:
    """Fill in a draft from a recipe's text. The script's arguments override its settings."""
    written = [*_settings(source.text), *_overrides(source.arguments)]
    recipe = Recipe({_present_name(name): value for name, value in written})
    recipe.refuse(_UNCOUNTABLE)
    draft.remarks.append("From a torchtitan recipe.")
    if source.environment:
        draft.warn("--env has no effect on a torchtitan recipe. Give overrides after --.")
    _shape(recipe, draft)
    for field, name in _DEGREES.items():
        draft.put(field, recipe.number(name), name)
    draft.assume("model.gpu", "H100")
    _expert_tensor(recipe, draft)
    data_parallel = _data_parallel(recipe, draft)
    _batch(recipe, draft, data_parallel)
    read_pipeline(recipe, draft)
    _precision(recipe, draft)
    _recomputation(recipe, draft)
    recipe.warn_of(draft, _APPROXIMATED)
    recipe.warn_of_the_rest(draft, _HARMLESS)


def _settings(text: str) -> list[tuple[str, Any]]:
    if _DEEP_KEY.search(text):
        raise UnreadableFile("the TOML is nested too deeply")
    try:
        return list(flattened(tomllib.loads(text)))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line ([0-9]+)", str(error))
        found = ": " + ascii(text.split("\n")[int(place[1]) - 1][:60]) if place else ""
        raise UnreadableFile(f"not valid TOML: {str(error)[:200]}{found}") from None
    except (RecursionError, ValueError):
        raise UnreadableFile("the TOML is nested too deeply, or has a number with too many digits") from None


def _overrides(arguments: tuple[str, ...]) -> list[tuple[str, Any]]:
    """As torchtitan takes them: --table.name VALUE, --table.name=VALUE, --table.name or --table.no-name."""
    overrides: list[tuple[str, Any]] = []
    for word in arguments:
        if word.startswith("--"):
            option, equals, value = word[2:].partition("=")
            name, negated = re.subn(r"\.no_", ".", option.replace("-", "_"))
            overrides.append((name, value_of(value) if equals else not negated))
        elif overrides and overrides[-1][1] is True:
            overrides[-1] = (overrides[-1][0], value_of(word))
        else:
            raise UnreadableFile(f"the argument {quote(word)} must be an override, such as --training.seq_len=4096")
    return overrides


def _present_name(name: str) -> str:
    for old, new in _RENAMED.items():
        if match := re.fullmatch(old, name):
            return match.expand(new)
    return name


def _shape(recipe: Recipe, draft: Draft) -> None:
    name = recipe.text("model.name", "llama3")
    flavor = recipe.text("model.flavor")
    try:
        shape = shape_of(name, flavor)
    except UnreadableFile:
        if not ("model.preset" in draft.values or {"model.layers", "model.hiddenSize"} <= draft.values.keys()):
            raise
        shape = {}
        draft.warn(f"The shape of {quote(name)} {quote(flavor)} is not known, so it is the flags' alone.")
    for field, value in shape.items():
        draft.put(f"model.{field}", value, f"{name} {flavor}")
    if shape and name == "gpt_oss":
        draft.warn("Sliding-window attention is timed as full attention.")
    draft.put("model.sequenceLength", recipe.number("training.seq_len"), "training.seq_len")
    draft.put("model.sequenceLength", 2048, "torchtitan's default")


def _expert_tensor(recipe: Recipe, draft: Draft) -> None:
    """Without expert parallelism, the experts are split as the dense weights are."""
    name = "parallelism.expert_tensor_parallel_degree"
    size = recipe.number(name)
    if draft.count("parallelism.expert") > 1:
        draft.put("parallelism.expertTensor", size, name)
        draft.put("parallelism.expertTensor", 1, "torchtitan's default")
    if recipe.text("parallelism.expert_parallel_comm_backend", "standard") != "standard":
        draft.warn("parallelism.expert_parallel_comm_backend: the experts' traffic is counted as plain all-to-alls.")


def _data_parallel(recipe: Recipe, draft: Draft) -> int:
    """Set the GPUs and the sharding. Returns the data-parallel size, or 1 if a field at fault hides it."""
    model_gpus = prod(draft.count(f"parallelism.{each}", 1) or 1 for each in ("tensor", "context", "pipeline"))
    replicate = recipe.count(_REPLICATE, 1)
    shard = recipe.count(_SHARD, _THE_REST, least=_THE_REST)
    shard = draft.count("parallelism.shard") or shard
    if shard == 0:
        raise UnreadableFile(f"{_SHARD} must be -1 or above 0")
    if shard == _THE_REST:
        draft.put("gpus", Unknown(f"{_SHARD} takes whatever GPUs there are"))
        shard, rest = divmod(draft.count("gpus"), replicate * model_gpus)
        if rest:
            raise UnreadableFile(
                f"--gpus {draft.count('gpus')} is no multiple of {_REPLICATE} x tensor x context x pipeline"
                f" = {replicate * model_gpus}"
            )
    draft.put("gpus", replicate * shard * model_gpus, "the product of the degrees")
    data_parallel = draft.data_parallel() or 1
    if shard and data_parallel != replicate * shard:
        draft.warn(f"{_REPLICATE} is not used, since the flags give a data-parallel size of {data_parallel}.")
    _sharding(recipe, draft, shard or 1, data_parallel)
    return data_parallel


def _sharding(recipe: Recipe, draft: Draft, shard: int, data_parallel: int) -> None:
    piped = draft.count("parallelism.pipeline") > 1
    context = draft.count("parallelism.context") > 1
    policy = "parallelism.fsdp_reshard_after_forward"
    reshards = recipe.choice(policy, {"default": not piped, "always": True, "never": False}, "default")
    if piped and not reshards and shard == data_parallel > 1 and "parallelism.shard" not in draft.values:
        draft.put("model.distributedOptimizer", True, f"FSDP over {shard} ranks, under a pipeline")
        draft.warn(
            f"{_SHARD}: under a pipeline, FSDP gathers and scatters once an iteration. It is counted as a distributed "
            f"optimizer, which sends the same. To count it for each micro-batch, give --shard {shard}."
        )
    elif shard > 1:
        draft.put("parallelism.shard", shard, _SHARD)
        if piped or not reshards:
            draft.warn(f"{_SHARD}: two gathers and a scatter are counted for each micro-batch, and this job has fewer.")
        if context:
            draft.warn(f"{_SHARD}: torchtitan shards over the context ranks too, which are counted as holding copies.")
    else:
        draft.put(
            "model.distributedOptimizer", context, "torchtitan shards over context ranks, and replicates on others"
        )
    if not piped and shard < data_parallel:
        draft.put("overlapGradientSync", True, "PyTorch reduces beside the backward pass")


def _batch(recipe: Recipe, draft: Draft, data_parallel: int) -> None:
    """A pipeline cuts the local batch into micro-batches. Without one, the local batch is the micro-batch."""
    local = recipe.count("training.local_batch_size", 8)
    piped = draft.count("parallelism.pipeline") > 1
    if piped:
        name = "parallelism.pipeline_parallel_microbatch_size"
        count = recipe.count("parallelism.pipeline_parallel_microbatches", local)
        size = recipe.count(name, local // count)
        if local % count or local % size:
            raise UnreadableFile(f"training.local_batch_size {local} does not divide into the pipeline's micro-batches")
        draft.put("model.microBatchSize", size, name)
    else:
        draft.put("model.microBatchSize", local, "training.local_batch_size")
    at_once = local * data_parallel
    sequences = recipe.count("training.global_batch_size", _THE_REST, least=_THE_REST)
    if piped and sequences > at_once:
        draft.warn("training.global_batch_size: the pipeline drains after each local batch, which is not counted.")
    draft.divide_batch(sequences if sequences > 0 else at_once)


def _precision(recipe: Recipe, draft: Draft) -> None:
    recipe.choice("training.mixed_precision_param", {"bfloat16": None}, "bfloat16")
    name = "training.mixed_precision_reduce"
    draft.put("model.gradientPrecision", recipe.choice(name, {"float32": "FP32", "bfloat16": "BF16"}, "float32"), name)
    converters = recipe.get("model.converters") or []
    for converter in converters if isinstance(converters, list) else str(converters).split(","):
        if re.search(r"\b(float8|mx)\b", str(converter)):
            draft.put("model.precision", "FP8", "model.converters")
        else:
            draft.warn(f"model.converters: {quote(str(converter))} is not known, and was left out.")
    for name in recipe.in_use(r"\w+\.(enable_float8_linear|fp8_linear)"):
        draft.put("model.precision", "FP8", name)
    gathers = recipe.in_use(r".*\.enable_fsdp_float8_all_gather")
    if gathers and draft.values.get("model.precision") == "FP8":
        draft.warn(f"{gathers[0]}: the gathered weights are counted in 16 bits.")


def _recomputation(recipe: Recipe, draft: Draft) -> None:
    name = "activation_checkpoint.mode"
    mode = recipe.choice(name, {each: each for each in ("none", "full", "selective", "memory_budget")}, "selective")
    interval = recipe.text("activation_checkpoint.selective_ac_option", "2")
    if mode == "full" or (mode == "selective" and interval == "1"):
        draft.put("model.recompute", True, name)
    elif mode != "none":
        draft.assume("model.recompute", False, f"since {name} {mode} recomputes only a part")
