import type { TcpAddress } from '../../io/address.js';
import type { Environment } from '../../io/environment.js';
import { ForebayError } from '../../io/errors.js';
import type { Exports } from '../../nbd/negotiation.js';
import type { Readings } from '../readings.js';

export interface Monitor {
  /** With the port that it got. */
  readonly address: TcpAddress;
  /** Gives exports that count and time their requests. */
  watch(exports: Exports): Exports;
  close(): Promise<void>;
}

/** Serves the metrics, health and readiness routes. */
export function startMonitor(_env: Environment, _address: TcpAddress, _read: () => Readings): Promise<Monitor> {
  return Promise.reject(new ForebayError('metrics are not built in'));
}
