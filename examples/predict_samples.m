function [predicted, unexplained_db] = predict_samples(file)
% The samples that rishil's model predicts at each fix, from an exported recording alone. For MATLAB and Octave.
%
%   rishil export REC --out rec.mat
%   [predicted, unexplained_db] = predict_samples('rec.mat')
%
% predicted       slots x frequencies x surfaces: the path through each surface, for a gain of 1
% unexplained_db  for each fix, the share of the measured samples' variation that the prediction leaves,
%                 once a gain for each surface and a static path are fitted. That assumes one phase reference throughout,
%                 which free-running radios and the parts of a resumed recording do not have.

e = load(file);
slots = numel(e.fix);
if isfield(e, 'freq_hz')
    hz = e.freq_hz(:).';
else
    hz = 299792458 / e.wavelength_m;
end
weights = element_weights(e, slots);
surfaces = size(e.surface_centre_m, 1);
predicted = nan(slots, numel(hz), surfaces);
unexplained_db = nan(numel(e.fix_label), 1);

for n = 1:numel(e.fix_label)
    own = strcmp(e.fix, e.fix_label{n});
    position = e.fix_position_m(n, :);      % or e.x_m, e.y_m and e.z_m, where the true position was stored
    if any(isnan(position))
        continue
    end
    for s = 1:surfaces
        predicted(own, :, s) = weights(own, :) * element_signals(e, s, position, hz);
    end
    if isfield(e, 'samples')                % power readings have no phase to compare
        samples = reshape(e.samples, slots, []);
        samples = samples(own, :) .* exp(-2i * pi * e.fix_offset_hz(n) * e.time_s(own));
        unexplained_db(n) = unexplained(samples, predicted(own, :, :), hz, isnan(e.delay_s));
    end
    fprintf('fix %s at (%.4f, %.4f, %.4f) m: the model leaves %.1f dB\n', e.fix_label{n}, position, unexplained_db(n));
end
end


function signals = element_signals(e, s, position, hz)
% Elements x frequencies: from the base station over each element of surface s to the position.
elements = reshape(e.elements_m, [], 3);
gains = e.element_gains(:) .* (e.element_surface(:) == s - 1);
path_m = 0;
for far_end = [e.base_station_m(:), position(:)]
    leg_m = sqrt(sum((elements - far_end.') .^ 2, 2));
    path_m = path_m + leg_m;
    if ~isnan(e.element_pattern(s))         % cos^q / distance, over its value at the surface's centre
        gains = gains .* (norm(e.surface_centre_m(s, :) - far_end.') ./ leg_m) .^ (1 + e.element_pattern(s));
    end
end
delay_s = path_m / 299792458;
if ~isnan(e.delay_s)
    delay_s = delay_s + e.delay_s;
end
signals = gains .* exp(-2i * pi * delay_s * hz);
end


function weights = element_weights(e, slots)
% Slots x elements: each state's response, with the coupling between neighbours.
weights = double(reshape(e.states, slots, []));
surface = e.element_surface(:).' + 1;
if ~isempty(e.responses)                    % the states of a continuous surface are already its responses
    stuck = e.element_stuck(:).';
    weights(:, ~isnan(stuck)) = repmat(stuck(~isnan(stuck)), slots, 1);
    responses = reshape(e.responses, max(surface), []);
    weights = reshape(responses(surface + max(surface) * weights), slots, []);
end

% Each element reflects again a share of what its four neighbours in the same module reflect.
distance_m = sqrt(sum((reshape(e.elements_m, [], 3) - e.base_station_m(:).') .^ 2, 2)).';
incident = exp(-2i * pi * distance_m / e.wavelength_m);
reflected = weights .* incident .* e.element_present(:).';
places = [e.element_surface(:), e.element_module(:), e.element_row(:), e.element_column(:)];
received = zeros(size(weights));
for step = [0 0 0 0; 0 0 0 0; 1 -1 0 0; 0 0 1 -1]
    [has, neighbour] = ismember(places + step.', places, 'rows');
    received(:, has) = received(:, has) + reflected(:, neighbour(has));
end
weights = weights .* (1 + reshape(e.coupling(surface), 1, []) .* received ./ incident);
end


function db = unexplained(samples, paths, hz, delay_unknown)
% Taking off the mean over the slots removes a static path.
samples = samples - mean(samples, 1);
paths = paths - mean(paths, 1);
if delay_unknown && numel(hz) > 1           % the cables' delay is the peak of the correlation over the band
    bins = 1024 * numel(hz);
    [~, peak] = max(sum(abs(ifft(sum(conj(paths) .* samples, 1), bins, 2)) .^ 2, 3));
    paths = paths .* exp(-2i * pi * (peak - 1) / bins * (0:numel(hz) - 1));
end
paths = reshape(paths, [], size(paths, 3));
db = 20 * log10(norm(samples(:) - paths * (paths \ samples(:))) / norm(samples(:)));
end
