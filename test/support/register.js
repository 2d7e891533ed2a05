/** Load this first, with `node --import`, to run the TypeScript source. Stack traces then point into it. */
import { register } from 'node:module';

process.setSourceMapsEnabled(true);
register('./typescript.js', import.meta.url);
