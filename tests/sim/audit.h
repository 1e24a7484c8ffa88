/* The end of a schedule, once the cluster has settled: everything must be readable and right, the
 * copies must be equal, and all that must hold again after a power cut. */
#ifndef SIM_AUDIT_H
#define SIM_AUDIT_H

void audit(void);

#endif
