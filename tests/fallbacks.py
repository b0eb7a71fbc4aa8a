"""The tests whose id names an engine that cannot run them. They check that it hands the solve on unharmed.

A key is a test's name, optionally followed by a part of its id. Any other test with `compiled-native` or
`compiled-inductor` in its id fails unless that engine ran and handed nothing on.
"""

_BUFFER = "it changes a buffer"
_BRANCH = "it reads a tensor's value in Python"
_TIMES = "its times need a gradient"
_DTYPE = "its state is neither float32 nor float64"
_NO_LENGTH = "its interval has no length"

# The reason that the native engine must give.
NATIVE = {
    "test_a_buffer_that_is_reassigned_counts_accepted_stages_only": "it changes Python objects",
    "test_a_complex_state_rotates": _DTYPE,
    "test_a_field_may_checkpoint_its_own_layers": "it uses a tensor's memory",
    "test_a_half_precision_state_is_summed_in_float32": _DTYPE,
    "test_a_sparse_argument_with_learned_values_gets_its_gradient": "it uses a tensor that is sparse",
    "test_a_state_may_have_any_shape shape3": "its state is empty",
    "test_a_tensor_that_the_field_does_not_own_gets_its_gradient custom function": "a custom autograd",
    "test_an_end_time_in_a_list_gets_its_gradient": _TIMES,
    "test_any_sorted_times_work no length": _NO_LENGTH,
    "test_any_sorted_times_work single": _NO_LENGTH,
    "test_batch_norm_has_plain_autograds_gradient": _BUFFER,
    "test_cuda_gives_the_gradient_of_the_cpu": "not an ordinary tensor on the CPU",
    "test_dropout_draws_once_per_solve": "it draws random numbers",
    "test_every_output_time_gets_its_gradient": _TIMES,
    "test_networks_that_are_used_at_different_times_all_get_their_gradient": _BRANCH,
    "test_noise_in_part_of_the_interval_is_one_draw_too": _BRANCH,
    "test_only_accepted_steps_update_batch_norm": _BUFFER,
    "test_spectral_normalisation_iterates_once_per_solve spectral_norm0": "one of its modules has hooks",
    "test_spectral_normalisation_iterates_once_per_solve spectral_norm1": _BUFFER,
    "test_switching_to_eval_before_backward_changes_nothing": _BUFFER,
    "test_time_and_state_of_an_event_have_the_closed_forms_gradients": "the solve has an event",
    "test_two_solves_give_the_gradient_of_a_switch_time": _TIMES,
    "test_under_autocast_the_replay_has_the_precision_of_the_forward_pass": "it runs under autocast",
}

# The Inductor engine gives its reasons in torch's words, which change, so only the outcome is held.
CANNOT_COMPILE, TAKES_NO_STEP = "cannot compile the field", "has no step to compile"
INDUCTOR = {
    "test_a_buffer_that_is_reassigned_counts_accepted_stages_only": CANNOT_COMPILE,
    "test_a_field_that_calls_autograd_trains": CANNOT_COMPILE,
    "test_a_nan_weight_is_reported_with_time_and_step {}": TAKES_NO_STEP,
    "test_a_sparse_argument_with_learned_values_gets_its_gradient": CANNOT_COMPILE,
    "test_any_sorted_times_work no length": TAKES_NO_STEP,
    "test_any_sorted_times_work single": TAKES_NO_STEP,
    "test_every_output_time_gets_its_gradient no length": TAKES_NO_STEP,
    "test_networks_that_are_used_at_different_times_all_get_their_gradient": CANNOT_COMPILE,
    "test_noise_in_part_of_the_interval_is_one_draw_too": CANNOT_COMPILE,
    "test_spectral_normalisation_iterates_once_per_solve": CANNOT_COMPILE,
}


def listed_reason(engine, test_name):
    """Why `engine` cannot run the test of this name, which includes its id, or None if it can."""
    function, _, test_id = test_name.partition("[")
    for key, reason in {"native": NATIVE, "inductor": INDUCTOR}[engine].items():
        name, _, part = key.partition(" ")
        if name == function and part in test_id:
            return reason
    return None
