/** TEMPORARY: the old way to open a standalone disk. */
import { openStandalone } from './locked-disk.js';
import type { LockedDisk } from './locked-disk.js';

export { DEFAULT_SETTINGS, MAX_AGE_IN_WINDOWS } from './locked-disk.js';
export type { OpenSettings } from './locked-disk.js';
export type ServedDisk = LockedDisk;
export const ServedDisk = {
  open: async (...given: Parameters<typeof openStandalone>): Promise<LockedDisk> =>
    (await openStandalone(...given)).control as LockedDisk,
};
