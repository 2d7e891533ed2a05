/** How large a scenario may be. */
import { formatSize, parseSize, TiB, wholeNumber, within } from '../../util/units.js';
import { LEAST_CAPACITY_BYTES } from '../../log/layout.js';

const MOST_HOSTS = 10_000;
export const MOST_DISKS = 100_000;
/** Each move of the balancer looks at all of them. */
export const MOST_BALANCED_DISKS = 10_000;
/** Each tick looks at all of them. */
export const MOST_EVENTS = 1000;
export const MOST_SECONDS = 366 * 86_400;

export const parseHosts = wholeNumber(1, MOST_HOSTS);
export const parseSeed = wholeNumber(0, 2 ** 32 - 1);

/** It may stand for several pools. */
export const parsePoolSize = within(parseSize, formatSize, LEAST_CAPACITY_BYTES, 4096 * TiB);
