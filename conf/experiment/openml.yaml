# @package _global_
# The 86 OpenML data sets of Zhan, Hadad, Hirshberg and Athey (2021), one job each:
#   cramtorch study -m experiment=openml
defaults:
  - override /dataset: openml

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.name: >-
        CreditCardSubset, GAMETES_Epistasis_2-Way_20atts_0.4H_EDM-1_1,
        GAMETES_Heterogeneity_20atts_1600_Het_0.4_0.2_75_EDM-2_001, LEV, Long, MagicTelescope, PhishingWebsites,
        PizzaCutter3, SPECT, Satellite, abalone, allrep, artificial-characters, autoUniv-au1-1000, balance-scale,
        banknote-authentication, blood-transfusion-service-center, boston, boston_corrected, car, cardiotocography,
        chatfield_4, chscase_census2, chscase_census6, cmc, coil2000, collins, credit-g, delta_ailerons, diabetes,
        dis, disclosure_x_noise, eeg-eye-state, eye_movements, fri_c0_1000_5, fri_c1_1000_25, fri_c1_1000_5,
        fri_c1_250_10, fri_c1_500_10, fri_c1_500_25, fri_c2_1000_25, fri_c2_1000_50, fri_c3_1000_25, fri_c3_250_10,
        fri_c3_250_5, fri_c3_500_5, fri_c4_1000_50, haberman, heart-statlog, houses, ionosphere, jEdit_4.2_4.3,
        jungle_chess_2pcs_endgame_elephant_elephant, jungle_chess_2pcs_endgame_panther_lion, kc3, kr-vs-kp,
        mammography, mfeat-morphological, monks-problems-1, monks-problems-2, monks-problems-3, nursery, oil_spill,
        ozone_level, page-blocks, plasma_retinol, prnn_fglass, qualitative-bankruptcy, ringnorm, rmftsa_sleepdata,
        segment, solar-flare, spambase, splice, threeOf9, tic-tac-toe, vertebra-column, volcanoes-a1, volcanoes-a2,
        volcanoes-b3, volcanoes-d4, volcanoes-e5, wdbc, wilt, xd6, yeast
