/* What the host, a board and MicroPython all report of a fixed-point filter. Include the filter
 * first, and spell its functions as MODEL(name) and its sizes as COUNT(name). */
#ifndef KIN_REPORT_H
#define KIN_REPORT_H

/* A state has the 30 bits of *_states, unless they are too few beside its sigma. */
KIN_INLINE void kin_report(const MODEL(filter) * filter, kin_wide *states, kin_fixed *variances) {
    kin_fixed narrow[COUNT(STATES)];
    bool needed = false;
    MODEL(states)(filter, narrow);
    MODEL(variances)(filter, variances);
    for (int i = 0; i < COUNT(STATES); i++) {
        needed |= wide_is_needed(narrow[i], variances[i]);
    }
    if (needed) {
        MODEL(states_wide)(filter, states);
    }
    for (int i = 0; i < COUNT(STATES); i++) {
        if (!needed || !wide_is_needed(narrow[i], variances[i])) {
            states[i] = (kin_wide)kin_to_ieee(narrow[i]);
        }
    }
}

#endif
