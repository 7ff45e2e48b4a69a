"""int8 export, parity reports and studies."""
