import type { Message } from './syscalls.js';

/** Gets a count of bytes, or a negative errno. */
export type OnResult = (result: number) => void;

/**
 * Moves the bytes of one socket. It has at most one receive and one send under way, and reports the end of each to the
 * callback that it was made with. The memory of a call belongs to the driver until then.
 */
export interface Driver {
  /** The result never comes from within this call. It is 0 once the peer has closed its side. */
  receive(buffer: Buffer): void;
  /** The result may come from within this call, and may cover only the start of the message. */
  send(message: Message): void;
  /** Call this when nothing is under way, before the descriptor is closed. */
  close(): void;
}
