% Saves channels, solves them, and checks a design's rates. Runs in MATLAB and Octave.
M = 32; K = 3; Nt = 4; Nr = 4; n = 5;
link = @(dB, varargin) 10^(dB/20) * (randn(varargin{:}) + 1i * randn(varargin{:})) / sqrt(2);
G_t = link(-84, M, Nt, n);   G_r = link(-84, M, Nr, n);   H_s = link(-110, Nt, Nr, n);
h_BU = link(-102, Nr, K, n); h_RU = link(-48, M, K, n);
h_T = 10^(-52/20) * ones(Nt, 1); h_R = 10^(-52/20) * ones(Nr, 1);   % shared by all instances
P_BS_dBm = 30; P_U_dBm = 20; noise_power_dBm = -90; Gamma_r_dB = 5;
save('-v7', 'channels.mat', 'G_t', 'G_r', 'H_s', 'h_BU', 'h_RU', 'h_T', 'h_R', ...
     'P_BS_dBm', 'P_U_dBm', 'noise_power_dBm', 'Gamma_r_dB');

assert(system('unfold solve input=channels.mat output=design.mat') == 0);
d = load('design.mat');

i = 2;
reflect = G_r(:, :, i)' * diag(d.phi(:, i));
U = d.U(:, :, i); W = d.W(:, :, i);
users = abs(U' * (h_BU(:, :, i) + reflect * h_RU(:, :, i))).^2 * diag(d.q(:, i));
si = sum(abs(U' * (H_s(:, :, i)' + reflect * G_t(:, :, i)) * W).^2, 2);
echoes = sum(abs(U' * h_R * h_T' * W).^2, 2);
noise = 10^((noise_power_dBm - 30) / 10);
rates = log2(1 + diag(users) ./ (sum(users, 2) - diag(users) + si + echoes + noise));
assert(max(abs(rates - d.rates(:, i))) < 1e-6);
disp('the rates agree');
