function mpc = feeder
% A five-bus ring, in ohms and kW.
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
	10	3	0	0	0	0	1	1	0	20	1	1.1	0.9;
	20	1	400	150	0	0	1	1	0	20	1	1.1	0.9;
	5	1	1200.5	300	0	0	1	1	0	20	1	1.1	0.9;
	40	1	800	250	0	0	1	1	0	20	1	1.1	0.9;
	30	1	650	200	0	0	1	1	0	20	1	1.1	0.9;
];
mpc.gen = [
	10	0	0	10	-10	1	100	1	10	0;
];
mpc.branch = [
	10	20	0.8	0.6	0	0	0	0	0	0	1	-360	360;
	20	5	1.25	0.9	0	0	0	0	0	0	1	-360	360;
	5	40	0.7	0.5	0	0	0	0	0	0	1	-360	360;	% along the river
	40	30	1.1	0.8	0	0	0	0	0	0	1	-360	360;
	10	30	0.9	0.7	0	0	0	0	0	0	0	-360	360;
];
mpc.gencost = [
	2	0	0	3	0	20	0;
];
mpc.bus_name = {'Gärtnerei'; 'Mühle'; 'Café 100%'; 'St John''s'; 'École'};
define_constants;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (mpc.bus(1, BASE_KV)^2 / mpc.baseMVA);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
