/* What must hold for a pool once its faults have ended. */
#ifndef SIM_POOL_RECOVERY_H
#define SIM_POOL_RECOVERY_H

/* Mends everything, waits for quiet, and stops the holders that cannot go on. */
void recovery_end_faults(void);

/* Ends the faults. One `pool repair` must then leave every volume clean, and nothing else. */
void recovery_repair(void);
/* Follows that. Reads every volume, before or after a power cut on all servers. */
void recovery_audit(void);

#endif
