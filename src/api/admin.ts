/**
 * Both ends of the admin socket, which only the command line uses. A client sends one line of JSON, and gets one line
 * for each reply.
 */
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { answerCall, readReply, type Handler } from '../cluster/calls.js';
import { formatAddress, type UnixAddress } from '../io/address.js';
import type { Clock } from '../util/clock.js';
import { parseJson } from '../util/document.js';
import { errorMessage, ForebayError, ignore, UsageError } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import { formatDuration, formatSize, KiB } from '../util/units.js';
import type { Ask, Request } from './requests.js';

const LONGEST_REQUEST_BYTES = 64 * KiB;
const SILENCE_LIMIT_MS = 10_000;

/** The agent's end: answers the one command that a connection carries. */
export function answerAdmin(clock: Clock, socket: Socket, handle: Handler): void {
  const answer = async (line: string): Promise<void> => {
    await answerCall(clock, handle, parseJson(line), (reply) => socket.write(`${JSON.stringify(reply)}\n`));
    socket.destroySoon();
  };
  let received = '';
  socket.on('error', ignore).setEncoding('utf8').resume();
  socket.on('end', () => received.includes('\n') || socket.destroy());
  socket.on('data', (text: string) => {
    received += text;
    if (received.length > LONGEST_REQUEST_BYTES) socket.destroy();
    else if (text.includes('\n')) void answer(received.slice(0, received.indexOf('\n')));
    if (text.includes('\n')) socket.removeAllListeners('data');
  });
}

/** The command line's end: each command gets a connection of its own. */
export function adminClient(address: UnixAddress): Ask {
  return ((request, onProgress) => ask(address, request, onProgress ?? ignore)) as Ask;
}

async function ask(address: UnixAddress, request: Request, onProgress: ProgressListener): Promise<unknown> {
  const line = `${JSON.stringify(request)}\n`;
  if (Buffer.byteLength(line) > LONGEST_REQUEST_BYTES) {
    throw new UsageError(
      `this command is longer than the limit of ${formatSize(LONGEST_REQUEST_BYTES)}. Nothing was changed. Split it into several.`,
    );
  }
  const socket = connect(address);
  socket.setTimeout(SILENCE_LIMIT_MS, () =>
    socket.destroy(new Error(`it was silent for ${formatDuration(SILENCE_LIMIT_MS)}`)),
  );
  socket.write(line);
  try {
    for await (const reply of createInterface({ input: socket })) {
      if (reply.startsWith('NBDMAGIC'))
        throw new UsageError(
          `${formatAddress(address)} is an NBD socket for guests. Give the agent's admin socket, or leave --admin out.`,
        );
      const last = readReply(JSON.parse(reply), onProgress);
      if (last) return last.result;
    }
    throw new Error('it stopped before it had finished');
  } catch (error) {
    if (error instanceof ForebayError) throw error;
    throw new ForebayError(
      `no answer from an agent at ${formatAddress(address)}: ${errorMessage(error)}. ` +
        'Check that it runs, with the same --admin.',
    );
  } finally {
    socket.destroy();
  }
}
