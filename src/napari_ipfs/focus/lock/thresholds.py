"""The lock's thresholds, each with what is known of its origin.

No value has been tuned on a physical microscope. Each has one of these marks:

Derived
    It follows from the reason that is given.
Empirical
    It was chosen by trial, and the scene was not recorded unless the note names it. The test in
    brackets (its name without ``test_``) fails when the value is divided by four, or multiplied
    by four. A share from 0.25 to 1 was instead raised three quarters of the way to 1, and a guard
    was switched off. So the tests show that a value is needed, but constrain it only loosely.

A *spacing* is the distance between the frames of a triplet, about one depth of field. The *gain*
and the *match* are those of `Fit`. Sizes of filters, tiles and grids stay beside their
algorithms.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """The numbers with which the lock makes its decisions."""

    # Frames with a defect
    overexposed_level: float = 0.995
    """A frame is overexposed if its mean reaches this share of saturation. Empirical
    (a_camera_with_no_signal_gives_no_drift_and_no_search)."""
    unsteady_ratio: float = 2
    """The light is unsteady if two frames differ in brightness by this factor. Empirical
    (one_corrupt_frame_never_gives_a_wrong_number)."""
    frozen_noise: float = 0.5
    """Repeated frames come from a frozen camera if their noise is above this. Derived: half a grey
    level, so any noise that survives rounding."""
    max_attempts: int = 3
    """Attempts at a frame, a triplet or a whole stack during learning. Empirical
    (corrupt_frames_while_learning_do_no_harm)."""

    # The survey of depth
    survey_max_frames: int = 40
    """The most frames in one survey. Empirical (the_survey_finds_focus_and_depth_in_few_frames)."""
    survey_clear_peak: float = 10.0
    """A peak this many times the noise energy needs no coarser scale. Empirical
    (an_oversampled_mark_is_binned)."""
    survey_faint_peak: float = 0.6
    """A peak below this many times the noise energy may be chance. Empirical
    (a_marker_that_cannot_be_tracked_is_refused)."""
    survey_floor: float = 0.05
    """The share of the lowest energy that is added to the noise energy. Empirical
    (a_marker_that_cannot_be_tracked_is_refused)."""
    survey_block_change: float = 0.2
    """Blocks that change less than this share of the most are left out. Empirical
    (camera_dust_does_not_widen_the_depth_of_a_speck)."""
    survey_largest_gap: float = 0.45
    """The largest gap between planes inside the peak, in peak widths. Empirical
    (the_survey_finds_focus_and_depth_in_few_frames)."""
    survey_fallen: float = 0.4
    """The peak is passed when two planes are below this share of it. Empirical
    (the_survey_finds_focus_and_depth_in_few_frames)."""
    survey_plateau: tuple[float, float] = (0.25, 0.85)
    """The peak is also passed when the last step is below this share of the fall, and the energy
    below this share of the peak. Empirical (the_survey_finds_focus_and_depth_in_few_frames)."""
    survey_detail_left: tuple[float, float] = (0.3, 0.6)
    """The learning starts again if its triplets show less than this share of the survey's most
    detail. The second holds after a stack was repeated. Empirical
    (a_jump_during_the_survey_is_not_taken_for_the_peak)."""

    # The reference
    spacing_in_half_widths: float = 1.1
    """The spacing, in half widths of the peak of detail. Empirical
    (three_frames_give_a_hundredth_of_the_depth)."""
    jump: float = 0.15
    """A larger change of focus during a stack is a jump (spacings). Empirical
    (a_jump_while_learning_does_not_corrupt_the_reference)."""
    tile_count: tuple[int, int] = (6, 192)
    """The fewest and the most tiles that are kept. Empirical
    (real_marks_need_the_allowances_of_the_fit)."""
    tile_signal: tuple[float, float] = (0.01, 0.1)
    """A tile needs these shares of a typical tile's signal, and of its own variance. Empirical
    (fading_ink_is_followed_to_the_end)."""
    max_components: int = 14
    """The most principal components that are kept. Empirical
    (three_frames_give_a_hundredth_of_the_depth)."""
    edge_ratio: float = 0.04
    """A direction with less than this share of the gradient energy shows no shift. Empirical
    (a_straight_edge_gives_only_the_drift_across_it)."""

    # The stage calibration and the baseline
    first_move_um: float = 1.5
    """The first trial move of the stage. Empirical (a_grid_is_not_taken_at_the_wrong_repeat)."""
    largest_move_um: float = 40.0
    """The largest move of the stage. Empirical (a_stage_that_moves_nothing_is_not_sent_far)."""
    move_in_frames: float = 0.2
    """The wanted shift of the image, as a share of the frame. Empirical
    (a_rough_stage_is_mapped_by_enough_long_moves)."""
    max_trial_moves: int = 5
    """The most pairs of trial moves. Empirical (a_first_move_that_sticks_does_not_cost_the_map)."""
    move_growth: float = 6
    """The largest factor from one trial move to the next. Empirical
    (a_first_move_that_sticks_does_not_cost_the_map)."""
    min_shift_px: float = 0.5
    """A smaller shift at the largest move means that the stage moves nothing. Empirical
    (a_stage_that_only_trembles_is_not_driven)."""
    dither: float = 0.4
    """The range over which Z is varied between calibration points (spacings). Empirical
    (a_coarse_focus_drive_shows_in_the_uncertainty)."""
    calibration_reach: float = 0.2
    """A point is first sought within this share of its predicted shift. Empirical
    (a_grid_is_not_taken_at_the_wrong_repeat)."""
    calibration_match: tuple[float, float] = (0.6, 0.95)
    """Shares of the first match: a point needs the lower, and below the higher the whole frame is
    searched. Empirical (another_object_beside_the_mark_does_not_bend_the_map)."""
    calibration_precision: float = 0.015
    """The relative error of the scale at which calibration stops. Empirical
    (a_rough_stage_is_mapped_by_enough_long_moves)."""
    drift_model_gain: float = 5
    """XY drift is fitted if it reduces the squared residual by this factor. Empirical
    (xy_drift_during_learning_does_not_bend_the_map)."""
    axis_significance: float = 4
    """An axis responds if its scale is this many standard deviations above zero. Empirical
    (a_stage_that_moves_nothing_leaves_xy_unmeasured)."""
    axis_ratio: float = 0.3
    """An axis must also reach this share of the other axis's scale. Empirical
    (a_dead_axis_with_a_little_crosstalk_is_not_driven)."""
    step_sigmas: float = 4
    """A jump of the baseline must exceed the noise by this factor. Empirical
    (after_a_jump_only_the_first_look_is_zero)."""
    drift_rates: tuple[tuple[float, float], ...] = ((0.0005, 0.85), (0.003, 0.13), (0.03, 0.02))
    """The prior of the drift rate: Gaussians, each with a deviation (µm/s) and a share. The paper's
    usual drift is 0.0002 µm/s, and its fastest is 0.004. The shares are empirical
    (drift_during_learning_counts_from_its_start)."""
    lasting_rate: tuple[float, float] = (0.9, 0.3)
    """The chance that the rate during learning is that of the time after it, and the share by which
    it may differ. Empirical (a_slide_that_falls_steadily_leaves_no_offset)."""

    # The fit
    correlation_sigmas: float = 4.0
    """The coarse correlation must be this far above chance. Empirical
    (most_of_bare_glass_is_not_fitted)."""
    max_steps: int = 8
    """The most Gauss-Newton steps. Empirical (the_fit_undoes_a_shake_between_frames)."""
    converged: tuple[float, float] = (0.1, 0.003)
    """The fit ends at a step below these pixels and these spacings. Empirical
    (a_fit_that_has_converged_needs_no_second_triplet)."""
    min_gain: float = 0.08
    """A fit with less of the reference's contrast is abandoned. Empirical
    (a_fading_mark_is_followed_with_one_warning)."""
    model_error: float = 0.03
    """The share of a tile's amplitude by which even a good fit may differ. Empirical
    (real_marks_need_the_allowances_of_the_fit)."""
    gain_spread: float = 0.3
    """The relative spread of gain between tiles, from shading and uneven fading. Empirical
    (the_same_shape_still_matches)."""
    outlier_energy: float = 3
    """A tile's weight is halved at this many times the expected residual energy. Empirical
    (tiles_under_cells_have_little_influence)."""
    good_tile_quantile: float = 0.3
    """The expected energy is raised to this quantile of the tiles' residuals. Empirical
    (tiles_under_cells_have_little_influence)."""
    prior_sigmas: tuple[float, float, float] = (10, 5, 0.02)
    """The prior of focus (spacings), shift (pixels) and rotation (radians). Empirical
    (a_single_tile_does_not_break_the_fit)."""
    nuisance_sigmas: tuple[float, float] = (0.05, 0.5)
    """The prior of flicker (relative) and shake (pixels). Empirical
    (the_fit_undoes_a_shake_between_frames)."""
    noise_allowance: float = 1.3
    """A residual up to this many times the noise does not lower the match. Empirical
    (the_same_shape_still_matches)."""

    # Uneven light and vibration
    smooth_noise: float = 5
    """The noise in a smooth pattern, as a multiple of that in the rest of a tile. Derived: the
    smoothing raises the lowest frequencies 3.8 times above the mean, and lowers the rest."""
    stripe_contrast: float = 0.02
    """Stripes with a larger RMS are removed from the frames of the survey. Empirical
    (deep_fine_stripes_are_not_taken_for_the_detail_of_the_mark)."""
    level_margin: float = 1.5
    """Light changes the contrast of tiles by at most this many times the median variance of their
    levels. Derived: in three frames, the mean of that variance is 1.44 times its median."""
    explained_by_light: tuple[float, float] = (0.97, 0.5)
    """Below the first value of the match, uneven light is believed only if it leaves less than the
    second share of the misfit. Empirical (the_fit_bridges_the_gaps_of_a_coarse_stack)."""
    tolerated_light: float = 0.1
    """Uneven light below this share of a tile's signal is left in the reference. Empirical
    (stripes_do_not_widen_the_uncertainty)."""
    linear_shake_px: float = 0.25
    """A larger shake between frames is undone by moving the tiles. Derived: a shift of d that is
    taken as linear looks like a blur of variance d², here 5% of that of the smoothing."""
    shake_step_px: float = 3
    """The largest step toward that shake. Derived: about the width of a smoothed edge."""

    # The cross-check by detail
    detail_reach: float = 2
    """Detail is compared if no frame is further from focus (spacings). Derived: the focus then
    lies between the outer frames."""
    foreign_detail: float = 3
    """A tile is left out if it is this many times further from the median tile than is usual.
    Empirical (the_check_by_detail_needs_its_guards)."""
    max_detail_offset: float = 0.4
    """A peak of detail further from the fit's focus belongs to something else (spacings). Chosen on
    bubbles over fading ink. Empirical (the_detail_of_a_bubble_does_not_correct_the_focus)."""
    detail_bias: tuple[float, float] = (0.3, 1.5)
    """The peak of detail keeps the first share of the error of a changed mark, plus the second
    times the square of the distance off centre (spacings). Chosen on fading ink. Empirical
    (real_marks_need_the_allowances_of_the_fit)."""
    close_check: float = 0.02
    """When a change adds more error than this, a close triplet locates the peak of detail
    (spacings). Derived: twice `target_sigma`."""
    close_spacing: float = 0.4
    """The distance between the frames of that triplet (spacings). Chosen on condensation and on
    fading ink. Empirical (the_check_by_detail_needs_its_guards)."""

    # A change of illumination
    softening_share: float = 0.22
    """Ink that loses detail in focus changes the defocused detail by up to this share of that loss.
    It is the largest share that was seen in fading ink. Empirical
    (ink_that_softens_is_not_taken_for_a_change_of_illumination)."""
    hidden_share: float = 0.1
    """Illumination changes all of a mark. If its best quarter loses less than this share of the
    match that the whole loses, the mark is partly hidden instead. Condensation gave 0.4. Empirical
    (bubbles_are_not_taken_for_a_change_of_illumination)."""
    illumination_change: tuple[float, float] = (2, 0.03)
    """The defocused detail must change by this many standard deviations, plus this logarithm.
    Chosen on condensation, in which that logarithm came with an error of 0.1 µm. Empirical
    (harmless_light_gives_no_warning)."""
    illumination_error: float = 0.9
    """The error for each unit of that logarithm (spacings). Chosen for 0.15 waves of spherical
    aberration, at 20x and 40x. Empirical (another_aperture_does_not_move_the_focus)."""
    tilt_px: float = 1
    """The cone of light has tilted if the image moves this far in one spacing. Empirical
    (harmless_light_gives_no_warning)."""
    tilt_steadiness: tuple[int, float] = (5, 0.2)
    """In this many measurements, that move must change by less than this share. Derived: vibration
    then passes for a tilt less than once in 100,000 measurements."""

    # Accepting a match
    candidate_significance: float = 7.0
    """A candidate must be this many standard deviations above chance. Empirical
    (dim_light_takes_more_frames_unless_time_is_up)."""
    candidate_match: float = 0.2
    """A candidate needs this match. Empirical
    (a_mark_that_hardly_resembles_its_own_stack_is_refused)."""
    candidate_gain: tuple[float, float] = (0.2, 0.4)
    """A candidate needs this share of the last gain, with its focus among the frames or beyond
    them. Chosen on searches that followed the mark's own blur. Empirical
    (a_hopeless_candidate_is_not_given_more_light)."""
    sufficient_match: float = 0.8
    """No wider search is made at this share of the last match. Empirical
    (a_poor_match_nearby_does_not_hide_the_mark)."""
    max_sigma: float = 1 / 15
    """A less certain focus is never reported (spacings). Empirical
    (a_doubtful_fit_is_not_reported)."""
    max_off_centre: float = 3.5
    """A focus this far from the middle frame is never reported (spacings). Empirical
    (a_doubtful_fit_is_not_reported)."""
    outside_gain_change: float = 1.25
    """With the focus outside the frames, the gain may change by this factor. Empirical
    (a_doubtful_fit_is_not_reported)."""
    outside_match: float = 0.85
    """With the focus outside the frames, the match must be this share of the last one. Empirical
    (a_doubtful_fit_is_not_reported)."""
    in_place_px: float = 6
    """A mark this near its expected place, plus the stage's scatter, is in place. Empirical
    (small_drift_moves_no_stage_and_takes_one_triplet)."""
    match_in_place: float = 0.3
    """The match that is needed in place. Empirical
    (an_eroded_mark_is_recorded_again_without_creep_and_survives_a_resume)."""
    z_jump: float = 1.5
    """After a larger change of Z, a match in place must be as good as one elsewhere (spacings).
    Empirical (a_doubtful_fit_is_not_reported)."""
    match_decline: float = 0.2
    """The match needed after a jump is lowered once the last match is this far below 1. Empirical
    (a_worn_mark_is_accepted_after_a_jump)."""
    speck_and_rich_tiles: tuple[float, float] = (4, 24)
    """The effective tiles of a speck and of a detailed mark. The next two values are interpolated
    between them. Empirical (a_weak_match_far_away_must_stand_well_above_chance)."""
    match_elsewhere: tuple[float, float] = (0.9, 0.55)
    """The share of the first match that is needed elsewhere. Empirical
    (something_else_that_is_sharp_is_not_accepted)."""
    gain_change_elsewhere: tuple[float, float] = (1.3, 4.0)
    """The factor by which the gain may change elsewhere. Empirical
    (a_slide_put_back_in_another_field_is_found)."""
    min_visible: tuple[float, float] = (0.25, 0.4)
    """The share of the tiles that must be in the frame, in place and elsewhere. Empirical
    (the_stage_stays_inside_the_radius)."""
    far_in_extents: float = 0.25
    """A mark displaced by this share of its size is far away. Empirical
    (a_weak_match_far_away_must_stand_well_above_chance)."""
    far_significance: float = 100.0
    """Far away and below this significance, every mark needs the match of a speck. Chosen on an
    eroded mark, where another part of the edge was accepted. Empirical
    (a_weak_match_far_away_must_stand_well_above_chance)."""

    # A measurement and its uncertainty
    target_sigma: float = 1 / 100
    """Triplets are repeated until the noise is below this (spacings). Derived: the accuracy target,
    a hundredth of the depth of field."""
    max_triplets: int = 5
    """The most triplets that are averaged. Empirical
    (dim_light_takes_more_frames_unless_time_is_up)."""
    repeat_jump_sigmas: float = 5
    """A repeat that differs by more standard deviations restarts the average. Empirical
    (a_jump_between_repeated_triplets_is_not_averaged)."""
    max_centring_moves: int = 3
    """The most moves toward one candidate. Empirical
    (a_mark_that_a_probe_finds_is_centred_and_measured)."""
    centred: tuple[float, float] = (0.3, 0.9)
    """Centring ends within these spacings, with this share of the tiles visible. Empirical
    (a_hopeless_candidate_is_not_given_more_light)."""
    stage_deadband_px: float = 8
    """The stage follows the mark once it is this far off. Empirical
    (the_stage_does_not_follow_the_noise_of_a_still_mark)."""
    time_margin: float = 1.1
    """A triplet is begun only if there is time for this many of the last one. Empirical
    (a_search_goes_on_from_call_to_call)."""
    applied_scatter: float = 0.6
    """The share of the drive's scatter that is added for the move that applies the drift. With it,
    the uncertainty is within a factor of two of both the measurement's error and the sample's.
    Empirical (the_uncertainty_is_honest)."""
    drive_step_error_um: float = 0.007
    """That move is also rounded to a step, which triplets cannot show. Derived: a step of 25 nm,
    as fine as that of usual focus motors, divided by √12."""
    change_error: tuple[float, float] = (0.07, 1.0)
    """The error of a completely changed mark, in spacings and in pixels. Empirical
    (ink_that_softens_states_its_error)."""
    transparent_error: tuple[float, float] = (0.12, 6.0)
    """For each unit of `Reference.asymmetry` above the first value, that Z error grows by the
    second (spacings). Chosen on a scratch under condensation. Empirical
    (a_scratch_under_condensation_states_its_error)."""
    fading_change: tuple[float, float] = (0.7, 0.95)
    """Fading counts as a change with this weight, below this gain. Empirical
    (ink_that_softens_states_its_error)."""
    along_edge_error_um: float = 5.0
    """The XY error at a straight edge, so that a better marker outweighs it. Empirical
    (a_straight_edge_does_not_hold_back_the_other_markers)."""

    # The search
    probe_spacing: tuple[float, float] = (3, 6)
    """The least and the most distance between a probe's frames (spacings). Empirical
    (a_jump_is_found_within_the_default_delay)."""
    search_planes: int = 48
    """Within those limits, the Z range is divided into this many planes. Empirical
    (a_jump_is_found_within_the_default_delay)."""
    field_overlap: float = 0.4
    """Neighbouring fields overlap by this share of the mark's size. Empirical
    (the_search_reaches_the_mark)."""
    further_z_searches: int = 4
    """How many fields beyond the neighbours are searched through Z. Empirical
    (the_search_reaches_the_mark)."""
    max_fields: int = 400
    """The most fields in one search. Empirical (a_search_in_a_wide_radius_ends)."""
    dark_level: float = 0.1
    """A field below this share of the reference's brightness is unlit. Empirical
    (with_the_lamp_off_the_search_is_short)."""
    rest_ratio: float = 30
    """A rest lasts this many times as long as the search. Derived: the light is then on for about
    3% of a long absence."""
    first_rest_count: tuple[int, int] = (1, 8)
    """The measurements after which the first rest ends anyway, in Z and in XY. Empirical
    (the_first_failed_search_is_repeated_at_once)."""
    disturbance: tuple[float, float] = (3, 0.002)
    """A rest ends when the image changes by this many times its usual change, which is taken as at
    least this RMS. Empirical (a_long_absence_costs_little_light_and_ends_in_a_lock)."""

    # A mark that changes
    confirmations: int = 2
    """A change counts after this many measurements in a row. Empirical
    (a_fading_mark_is_followed_with_one_warning)."""
    faded_gain: float = 0.7
    """Below this gain, the user is warned of fading. Empirical
    (a_fading_mark_is_followed_with_one_warning)."""
    changed_match: float = 0.8
    """Below this share of the first match, the user is warned of a change. Empirical
    (an_eroded_mark_is_recorded_again_without_creep_and_survives_a_resume)."""
    renewal_gain: float = 0.35
    """Below this gain, the reference is renewed. Empirical
    (a_fading_mark_is_followed_with_one_warning)."""
    stale: tuple[float, float] = (0.9, 0.85)
    """A changed mark is renewed below this share of the first best match, and below this gain.
    Empirical (an_eroded_mark_is_recorded_again_without_creep_and_survives_a_resume)."""
    renewal_interval: int = 5
    """The measurements between two renewals. Empirical
    (a_renewal_that_failed_is_not_repeated_at_once)."""
    urgent_match: float = 0.6
    """Below this match, a renewal does not wait for that interval. Empirical
    (a_mark_that_erodes_quickly_is_renewed_before_it_is_lost)."""
    renewal_match: float = 0.95
    """A new reference must reach this share of the old one's match. Empirical
    (a_cell_that_passes_during_a_renewal_is_not_recorded)."""
    foreign_distance: float = 0.4
    """Detail this far in Z from the old detail is foreign (spacings). Empirical
    (a_bubble_is_not_recorded_as_part_of_the_mark)."""
    foreign_share: float = 0.25
    """A new reference with more foreign detail is refused. Empirical
    (a_bubble_is_not_recorded_as_part_of_the_mark)."""


THRESHOLDS = Thresholds()
