"""What MPS lacks, gets wrong or cannot repeat in some torch from 2.4 to 2.13.

The operations are those that the macOS wheels of both 2.4.0 and 2.13.0 register for MPS, with only the commonest
layers of neural networks. The other rules come from `aten/src/ATen/native/mps/operations` and from torch's issue
tracker.
"""

import torch

NATIVE = """
    abs acos add addbmm addcdiv addcmul addmm addmv addr all amax amin aminmax any arange argmax argmin asin
    atan atan2 baddbmm bincount bitwise_and bitwise_not bitwise_or bitwise_xor bmm bucketize cat ceil clamp
    clamp_max clamp_min complex conj_physical copysign cos cosh count_nonzero cumprod cumsum
    div dot empty empty_strided eq equal erf exp exp2 expm1 eye fft_c2c fft_c2r fft_r2c fill flip floor
    floor_divide fmax fmin fmod frac gather ge gt hypot index index_add index_fill index_put_impl index_select
    isin isnan le lerp linalg_vector_norm linspace local_scalar_dense log log10 log1p log2 log_softmax
    logaddexp logical_and logical_not logical_or logical_xor lt masked_fill masked_scatter masked_select max
    maximum mean median min minimum mm mul nan_to_num nansum ne neg nextafter nonzero pow prod reciprocal relu
    remainder repeat repeat_interleave resize roll round rsqrt scatter scatter_add searchsorted sgn sigmoid
    sign signbit sin softmax sort sqrt std std_mean sub sum tan tanh threshold threshold_backward topk trace tril triu
    trunc unique2 unique_consecutive var var_mean where xlogy zero softmax_backward_data
"""
LAYERS = """
    adaptive_avg_pool2d avg_pool2d convolution gelu max_pool2d_with_indices native_batch_norm native_layer_norm
    upsample_bilinear2d upsample_nearest2d
"""
# Torch builds these from the ones above, for every device.
COMPOSITE = """
    clone copy empty_like euclidean_dist full full_like index_put isinf logsumexp mv new_empty
    new_empty_strided new_full new_ones new_zeros ones ones_like rsub scalar_tensor select_backward
    slice_backward squeeze stack to_copy unsafe_view zeros zeros_like
"""
AVAILABLE = set((NATIVE + LAYERS + COMPOSITE).split())
# Parts of these pass integers through int32 or float32. `unique` turns any int64 into an int32.
ORDERING = {"sort", "topk", "unique2", "unique_consecutive"}
EXACT_IN_FLOAT32 = 2**24
DIVIDING = {"floor_divide", "remainder", "fmod"}


def check(operation, name, arguments, keywords, tensors):
    """Raise if the operation, whose tensors are on the host by now, is not safe on MPS."""
    if any(t.dtype == torch.float64 and t.dim() for t in tensors) or keywords.get("dtype") == torch.float64:
        raise TypeError(f"MPS has no float64, in {name}")
    if operation.is_view:
        return
    if name == "cdist_forward":  # torch calls this for the Euclidean norm too, on up to 25 points
        if max(len(each) for each in tensors) > 25:
            raise RuntimeError("cdist holds all the differences at once on MPS")
    elif name == "constant_pad_nd":
        raise RuntimeError("pad can lose the values on MPS, from 65,536 of them on")
    elif name == "adaptive_avg_pool2d":
        sides = list(zip(tensors[0].shape[-2:], arguments[1], strict=True))
        if any(old % new for old, new in sides) and any(new % old for old, new in sides):
            raise RuntimeError(f"{name} needs sizes that divide on MPS, and got (from, to) = {sides}")
    elif name not in AVAILABLE:
        raise NotImplementedError(f"{name} is missing on MPS in torch 2.4, or is not known to be safe there")
    if not tensors:
        return
    first = tensors[0]
    is_integer = not (first.is_floating_point() or first.is_complex())
    if (
        name in ORDERING | {"abs"}
        and is_integer
        and first.numel()
        and first.long().abs().max() > EXACT_IN_FLOAT32
    ):
        raise RuntimeError(f"{name} is wrong on MPS for integers beyond 2^24")
    if name == "sort" and not first.is_contiguous():
        raise RuntimeError("sort ignores strides on MPS")
    if is_integer and (name in DIVIDING or (name == "div" and keywords.get("rounding_mode"))):
        raise RuntimeError(f"{name} divides integers as rounded float32 on MPS")
    accumulates = name.startswith("index_put") and (keywords.get("accumulate") or any(arguments[3:4]))
    if accumulates and first.dtype != torch.int32:
        raise RuntimeError("index_put with accumulation is not repeatable on MPS for floats, and lacks int64")
    if name == "index_add" and first.dtype == torch.int64:
        raise RuntimeError("index_add lacks int64 on MPS")
