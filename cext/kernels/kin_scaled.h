/* A Kalman filter's covariance as plain integers (kin_plain.h), on scales that follow the
 * variances.
 *
 * That is several times quicker than the factors of kin_ud.h, but needs correlations that are not
 * nearly singular. So a filter keeps both forms, and `guard->active` says which is current:
 *
 *   scaled_restart                    whenever the factors have been set afresh
 *   scaled_predict, scaled_add_noise  if one declines, call scaled_leave and do it with the factors
 *   scaled_review                     in either form, once a step's noise has been added
 *   scaled_update                     if it declines, likewise. For several readings,
 *                                     scaled_open, scaled_take and scaled_close are quicker.
 *
 * An operation declines, and changes nothing, if it would lose too many bits or the guard is not
 * active. Rounding is dithered, since a slow filter would repeat one error millions of times: pass
 * a fresh ud_next_dither at each step. Fixed point only. Include kin_ekf.h first.
 */
#ifndef KIN_SCALED_H
#define KIN_SCALED_H

#include "kin_scaled_update.h"

#endif
