;; Every callback that keygate exports. With the marked lines it makes keygate's nine host calls, and does nothing
;; else; without them it is an empty filter.
(module
  (import "env" "proxy_get_current_time_nanoseconds" (func $time (param i32) (result i32)))
  (import "env" "proxy_get_header_map_pairs" (func $headers (param i32 i32 i32) (result i32)))
  (import "env" "proxy_get_header_map_value" (func $header (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_add_header_map_value" (func $add (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_remove_header_map_value" (func $remove (param i32 i32 i32) (result i32)))
  (import "env" "proxy_get_shared_data" (func $read (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_set_shared_data" (func $write (param i32 i32 i32 i32 i32) (result i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "x-api-key" "x-keygate-key-id" "x-keygate-client" ":status")
  (func (export "proxy_abi_version_0_2_1"))
  (func (export "proxy_on_memory_allocate") (param i32) (result i32) (i32.const 1024))
  (func (export "proxy_on_context_create") (param i32 i32))
  (func (export "proxy_on_vm_start") (export "proxy_on_configure") (param i32 i32) (result i32) (i32.const 1))
  (func (export "proxy_on_request_headers") (param i32 i32 i32) (result i32)
    (drop (call $time (i32.const 200))) ;; call
    (drop (call $headers (i32.const 0) (i32.const 200) (i32.const 204))) ;; call
    (drop (call $read (i32.const 0) (i32.const 9) (i32.const 200) (i32.const 204) (i32.const 208))) ;; call
    (drop (call $write (i32.const 0) (i32.const 9) (i32.const 0) (i32.const 40) (i32.const 0))) ;; call
    (drop (call $remove (i32.const 0) (i32.const 0) (i32.const 9))) ;; call
    (drop (call $add (i32.const 0) (i32.const 9) (i32.const 16) (i32.const 9) (i32.const 20))) ;; call
    (drop (call $add (i32.const 0) (i32.const 25) (i32.const 16) (i32.const 9) (i32.const 10))) ;; call
    (i32.const 0))
  (func (export "proxy_on_response_headers") (param i32 i32 i32) (result i32)
    (drop (call $header (i32.const 2) (i32.const 41) (i32.const 7) (i32.const 200) (i32.const 204))) ;; call
    (drop (call $time (i32.const 200))) ;; call
    (i32.const 0))
  (func (export "proxy_on_request_body") (export "proxy_on_response_body") (param i32 i32 i32) (result i32) (i32.const 0))
  (func (export "proxy_on_done") (param i32) (result i32) (i32.const 1))
  (func (export "proxy_on_log") (export "proxy_on_delete") (param i32)))
