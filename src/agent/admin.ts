/**
 * The admin socket. A client sends one line of JSON, and gets lines of progress and then one with the result or the
 * error. Only the command line speaks it.
 */
import { connect } from 'node:net';
import type { Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { z } from 'zod';
import { formatAddress } from '../io/address.js';
import type { UnixAddress } from '../io/address.js';
import { errorMessage, ForebayError, ignore } from '../io/errors.js';
import { KiB } from '../io/units.js';
import type { DrainProgress } from './drain.js';
import type { Status } from './status.js';

const requestSchema = z.discriminatedUnion('command', [
  z.object({ command: z.literal('status') }),
  z.object({ command: z.literal('drain'), disk: z.string() }),
]);
type AdminRequest = z.infer<typeof requestSchema>;
type AdminReply = { progress: DrainProgress } | { result: unknown } | { error: string };
type ProgressListener = (progress: DrainProgress) => void;

export interface AdminCommands {
  status(): Promise<Status>;
  /** Returns the bytes that were drained. */
  drain(disk: string, onProgress: ProgressListener): Promise<number>;
}

const LONGEST_REQUEST_BYTES = 64 * KiB;
const FIRST_REPLY_LIMIT_MS = 10_000;

export function answerAdmin(socket: Socket, commands: AdminCommands): void {
  const send = (reply: AdminReply): void => void socket.write(`${JSON.stringify(reply)}\n`);
  const answer = async (line: string): Promise<void> => {
    try {
      const request = requestSchema.parse(JSON.parse(line));
      const running =
        request.command === 'status'
          ? commands.status()
          : commands.drain(request.disk, (progress) => send({ progress }));
      send({ result: await running });
    } catch (error) {
      send({ error: errorMessage(error) });
    }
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

export function adminClient(address: UnixAddress): AdminCommands {
  return {
    status: async () => (await ask(address, { command: 'status' }, ignore)) as Status,
    drain: async (disk, onProgress) => (await ask(address, { command: 'drain', disk }, onProgress)) as number,
  };
}

async function ask(address: UnixAddress, request: AdminRequest, onProgress: ProgressListener): Promise<unknown> {
  const socket = connect(address);
  socket.setTimeout(FIRST_REPLY_LIMIT_MS, () => socket.destroy(new Error('it is silent')));
  socket.write(`${JSON.stringify(request)}\n`);
  try {
    for await (const line of createInterface({ input: socket })) {
      const reply = JSON.parse(line) as AdminReply;
      if ('result' in reply) return reply.result;
      if ('error' in reply) throw new ForebayError(reply.error);
      onProgress(reply.progress);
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
