from app.api.guard import router

routes = router("Planning", "/v1")
