"""C++ for torch's elementwise operations, using torch's argument names and the helpers in `cpp/kernels.h`."""

_NAMED_ALIKE = (
    "abs ceil floor trunc sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos atan "
    "sinh cosh tanh asinh acosh atanh erf erfc sigmoid sign"
)
_GRAD = "grad_output"

EXPRESSIONS = {
    **{name: f"{name}(self)" for name in _NAMED_ALIKE.split()},
    # Arithmetic. Sums, products and powers have rules of their own.
    "neg": "-self",
    "sgn": "sign(self)",
    "frac": "self - trunc(self)",
    "reciprocal": "1 / self",
    "rsqrt": "1 / sqrt(self)",
    "floor_divide": "floor_divide(self, other, fault)",
    "remainder": "modulo(self, other, fault)",
    "fmod": "truncated_modulo(self, other, fault)",
    "addcmul": "self + value * tensor1 * tensor2",
    "addcdiv": "self + value * tensor1 / tensor2",
    "lerp": "abs(weight) < T(0.5) ? self + weight * (end - self) : end - (end - self) * (1 - weight)",
    "atan2": "atan2(self, other)",
    "deg2rad": "self * T(pi / 180)",
    "rad2deg": "self * T(180 / pi)",
    "copysign": "__builtin_copysign(self, other)",
    "hypot": "hypot(self, other)",
    "xlogy": "self == 0 && other == other ? 0 : self * log(other)",
    "logaddexp": "self == other ? self + log(T(2)) : larger(self, other) + log1p(exp(-abs(self - other)))",
    "sinc": "self == 0 ? 1 : sin(T(pi) * self) / (T(pi) * self)",
    # Comparing and choosing.
    "eq": "self == other",
    "ne": "self != other",
    "lt": "self < other",
    "le": "self <= other",
    "gt": "self > other",
    "ge": "self >= other",
    "isnan": "self != self",
    "isinf": "abs(self) == infinity",
    "logical_not": "!self",
    "logical_and": "self && other",
    "logical_or": "self || other",
    "logical_xor": "!self != !other",
    "bitwise_not": "inverted(self)",
    "bitwise_and": "self & other",
    "bitwise_or": "self | other",
    "bitwise_xor": "self ^ other",
    "where": "condition ? self : other",
    "masked_fill": "mask ? value : self",
    "heaviside": "self == 0 ? values : self > 0",
    "maximum": "larger(self, other)",
    "minimum": "smaller(self, other)",
    "fmax": "self > other || other != other ? self : other",
    "fmin": "self < other || other != other ? self : other",
    "clamp_min": "larger(self, min)",
    "clamp_max": "smaller(self, max)",
    # Activations.
    "relu": "self < 0 ? 0 : self",
    "threshold": "self <= threshold ? value : self",
    "leaky_relu": "self > 0 ? self : self * negative_slope",
    "_prelu_kernel": "self > 0 ? self : self * weight",
    "elu": "scale * (self > 0 ? self : alpha * expm1(input_scale * smaller(self, T(0))))",
    "celu": "self > 0 ? self : alpha * expm1(smaller(self, T(0)) / alpha)",
    "softplus": "choose(self * beta > threshold, self, log1p(exp(self * beta)) / beta)",
    "silu": "self * sigmoid(self)",
    "mish": "self * tanh(log1p(exp(self)))",
    "hardtanh": "smaller(larger(self, min_val), max_val)",
    "hardsigmoid": "smaller(larger(self + 3, T(0)), T(6)) / 6",
    "hardswish": "self * smaller(larger(self + 3, T(0)), T(6)) / 6",
    "softshrink": "self > lambd ? self - lambd : self < -lambd ? self + lambd : self * 0",
    "hardshrink": "abs(self) <= lambd ? 0 : self",
    # The activations' derivatives, for those that autograd computes with a dedicated operation.
    "tanh_backward": f"{_GRAD} * (1 - output * output)",
    "sigmoid_backward": f"{_GRAD} * (1 - output) * output",
    "threshold_backward": f"self <= threshold ? 0 : {_GRAD}",
    "leaky_relu_backward": f"self > 0 ? {_GRAD} : {_GRAD} * negative_slope",
    "elu_backward": f"{_GRAD} * elu_slope(self_or_result, is_result, alpha, scale, input_scale)",
    "softplus_backward": f"{_GRAD} * choose(self * beta > threshold, T(1), sigmoid(self * beta))",
    "log_sigmoid_backward": f"{_GRAD} * sigmoid(-self)",
    "silu_backward": f"{_GRAD} * sigmoid(self) * (1 + self * (1 - sigmoid(self)))",
    "mish_backward": f"{_GRAD} * mish_slope(self)",
    "hardtanh_backward": f"self <= min_val || self >= max_val ? 0 : {_GRAD}",
    "hardsigmoid_backward": f"abs(self) < 3 ? {_GRAD} / 6 : 0",
    "hardswish_backward": f"self <= -3 ? 0 : self < 3 ? {_GRAD} * (self / 3 + T(0.5)) : {_GRAD}",
    "softshrink_backward": f"abs(self) <= lambd ? 0 : {_GRAD}",
    "hardshrink_backward": "abs(self) <= lambd ? 0 : grad_out",
}

# Operations whose expression depends on an argument: its name, and the expression for each of its values.
VARIANTS: dict[str, tuple[str, dict[object, str]]] = {
    "gelu": ("approximate", {"none": "gelu(self)", "tanh": "gelu_tanh(self)"}),
    "gelu_backward": (
        "approximate",
        {"none": f"{_GRAD} * gelu_slope(self)", "tanh": f"{_GRAD} * gelu_tanh_slope(self)"},
    ),
    "div": (
        "rounding_mode",
        {None: "self / other", "floor": EXPRESSIONS["floor_divide"], "trunc": "quotient(self, other, fault)"},
    ),
    "round": ("decimals", {None: "round(self)", 0: "round(self)"}),
}
