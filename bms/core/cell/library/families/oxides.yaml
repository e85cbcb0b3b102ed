format: 1
command: python -m bench.family
makes:
- name: LG INR21700-M50T
  credit: Measured by S. Sunil et al. (GitHub soorajsunil/Piecewise-Battery-OCV)
  chemistry: nmc
  series_v: [3.44217, 0.76121, -0.09186, 0.08371, -0.01269, -0.01344, 0.00291, -0.00389, 0.01134, 0.00446, 0.00141, 0.00412,
    0.00181, 0.00324, 0.00415]
- name: Molicel INR18650-P28A
  credit: Measured by S. Sunil et al. (GitHub soorajsunil/Piecewise-Battery-OCV)
  chemistry: nmc
  series_v: [3.48767, 0.68641, -0.05046, 0.05012, 0.00852, -0.02684, 0.01229, 0.00111, 0.00171, 0.0123, -0.0056, 0.01206,
    -0.00424, 0.01057, -0.00153]
- name: Molicel INR21700-P42A
  credit: Measured by S. Sunil et al. (GitHub soorajsunil/Piecewise-Battery-OCV)
  chemistry: nmc
  series_v: [3.45184, 0.75315, -0.09461, 0.07239, -0.00844, -0.0206, 0.01149, 0.00208, 0.0034, 0.01432, -0.00367, 0.01387,
    -0.00496, 0.01114, -0.00272]
- name: ampworks NMC
  credit: A table in ampworks 0.1.0
  chemistry: nmc
  series_v: [3.51971, 0.50268, -0.01557, 0.08432, 0.01789, -0.01383, 0.00897, -0.01399, 0.00885, -0.00027, 0.00499, -0.0117,
    0.00983, -0.00488, 0.00172]
- name: SESAME NMC
  credit: A table in open-sesame-battery 1.2.0
  chemistry: nmc
  series_v: [3.49782, 0.65859, -0.02329, 0.04589, 0.00425, -0.0229, 0.00558, -0.00235, 0.00882, 0.00796, -0.00273, 0.00978,
    -0.00578, 0.00756, 0.00359]
- name: LG INR18650-MJ1
  credit: A table in SimSES 1.3.4
  chemistry: nmc
  series_v: [3.52901, 0.64184, -0.03498, 0.07702, -0.01239, -0.0118, 0.00918, -0.00631, 0.01429, 0.00828, -0.001, 0.00309,
    0.00734, 0.00855, 0.00396]
- name: Samsung NMC
  credit: A table in SimSES 1.3.4
  chemistry: nmc
  series_v: [3.61271, 0.40872, 0.04129, 0.06279, 0.01265, -0.00225, 0.00276, -0.00741, 0.01092, 0.00018, -0.00268, -0.00132,
    0.00445, -0.00318, 0.00394]
- name: Sanyo UR18650E
  credit: A table in SimSES 1.3.4
  chemistry: nmc
  series_v: [3.65469, 0.39019, 0.07954, 0.0364, 0.02275, -0.01582, -0.01004, 0.00051, 0.00074, 0.00159, -0.00262, 0.00103,
    -0.0012, 0.00077, 0.00081]
- name: Molicel NMC
  credit: A table in SimSES 1.3.4
  chemistry: nmc
  series_v: [3.71784, 0.36248, 0.1064, 0.04235, 0.02025, -0.00354, -0.00513, -0.00235, 0.00097, 0.00056, -0.00027, -0.00035,
    0.0007, -0.00013, -0.00038]
- name: Ai2020
  credit: Ai et al. 2020, through PyBaMM
  chemistry: lco
  series_v: [3.62743, 0.54039, -0.09142, 0.1223, 0.00819, -0.02092, 0.01915, -0.0177, 0.00943, -0.00415, 0.01074, -0.01297,
    0.01241, -0.00837, 0.0027]
- name: Ecker2015
  credit: Ecker et al. 2015, through PyBaMM
  chemistry: nmc
  series_v: [3.49472, 0.73316, -0.15902, 0.1214, 0.01134, -0.00208, 0.009, -0.01788, -0.00169, 0.01269, 0.00038, 2.0e-05,
    -0.00267, 0.00122, -0.00357]
- name: Marquis2019
  credit: Marquis et al. 2019, through PyBaMM
  chemistry: lco
  series_v: [3.6435, 0.36651, -0.06198, 0.11644, 0.01955, -0.00744, 0.03727, -0.00155, -0.00147, 0.01327, -0.01259, 0.01122,
    -0.01135, 0.00194, -0.00761]
- name: Mohtat2020
  credit: Mohtat et al. 2020, through PyBaMM
  chemistry: nmc
  series_v: [3.55753, 0.59802, -0.08078, 0.14776, -0.02582, -0.00566, 0.02079, -0.0274, 0.02346, -0.00605, -0.00062, -0.00391,
    0.00389, -0.00223, 0.00217]
- name: NCA_Kim2011
  credit: Kim et al. 2011, through PyBaMM
  chemistry: nca
  series_v: [3.46198, 0.6745, -0.00108, 0.0801, -0.03528, 0.02004, 0.00355, -0.01822, 0.01635, -0.00674, 0.00628, -0.00019,
    -0.00221, -0.00059, -0.00068]
- name: Ramadass2004
  credit: Ramadass et al. 2004, through PyBaMM
  chemistry: lco
  series_v: [3.5985, 0.61026, -0.13703, 0.11711, 0.00906, -0.01527, 0.01866, -0.0091, 0.00841, -0.00322, 0.00213, -8.0e-05,
    0.00012, 0.00019, 4.0e-05]
- name: nmc
  credit: Samsung INR18650-20R, measured by CALCE, University of Maryland
  chemistry: nmc
  series_v: [3.49334, 0.63348, -0.06264, 0.11455, 0.02695, -0.03811, 0.02392, -0.01559, -0.00048, 0.01146, -0.00445, -0.00407,
    0.00933, -0.00682, 0.00204]
- name: nca
  credit: Panasonic 18650PF, measured by P. Kollmeyer, University of Wisconsin-Madison, doi:10.17632/wykht8y7tg.1
  chemistry: nca
  series_v: [3.50874, 0.60969, -0.02167, 0.08286, -0.01339, -0.00523, 0.01084, -0.02354, 0.02504, -0.01361, 0.00576, -0.00949,
    0.00948, -0.00518, 0.00506]
- name: lco
  credit: CS2 prismatic LCO, measured by CALCE, University of Maryland
  chemistry: lco
  series_v: [3.7499, 0.32551, -0.02031, 0.0675, 0.01879, -0.01451, 0.01611, -0.00628, 0.00163, 0.00912, -0.01017, 0.00871,
    -0.00168, 0.0004, 0.00094]
- name: lmo
  credit: Nissan Leaf cell, measured by G. Wiggins, S. Allu and H. Wang, Oak Ridge, doi:10.5281/zenodo.2580327
  chemistry: lmo
  series_v: [3.68973, 0.51558, -0.09603, 0.03547, 0.03472, -0.02923, 0.01892, 0.00433, -0.01493, 0.0171, -0.00559, 0.00768,
    -0.00775, 0.0104, -0.00527]
